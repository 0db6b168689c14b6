"""What a fit returns, and its tables and plots."""
