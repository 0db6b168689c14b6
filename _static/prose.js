// Printed sentences should wrap to the screen. Printed tables, which align by spaces, must not.
document.addEventListener("DOMContentLoaded", () => {
  for (const block of document.querySelectorAll(".cell_output :is(.stream, .text_plain) pre")) {
    if (!/\S {2,}\S|^ {3}|^-{3}/m.test(block.textContent)) {
      block.textContent = block.textContent.replaceAll("\n  ", " ");
      block.style.whiteSpace = "pre-wrap";
    }
  }
});
