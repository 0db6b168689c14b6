"""How the equations are solved fast: whitening, batched moments, continuation, the QR solver."""
