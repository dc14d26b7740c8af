// This script sorts and filters the table of the worst queries. Each <tbody> is one matcher's result on one query.
const table = document.getElementById("queries");
if (table) {
  const headers = [...table.tHead.rows[0].cells];
  const results = [...table.tBodies];

  headers.forEach((header, column) => header.addEventListener("click", () => {
    const numeric = header.classList.contains("number");
    const ascending = header.hasAttribute("aria-sort") ? header.getAttribute("aria-sort") !== "ascending" : !numeric;
    headers.forEach(anyHeader => anyHeader.removeAttribute("aria-sort"));
    header.setAttribute("aria-sort", ascending ? "ascending" : "descending");
    const cell = result => result.rows[0].cells[column].textContent;
    const order = (a, b) => numeric ? cell(a) - cell(b) : cell(a).localeCompare(cell(b));
    table.append(...results.sort((a, b) => ascending ? order(a, b) : order(b, a)));
  }));

  document.getElementById("filter").addEventListener("input", event => {
    const words = event.target.value.toLowerCase().split(/\s+/);
    for (const result of results) {
      const text = `${result.textContent} ${result.dataset.tags}`.toLowerCase();
      result.hidden = !words.every(word => text.includes(word));
    }
    document.getElementById("shown").value = `${results.filter(result => !result.hidden).length} of ${results.length}`;
  });

  // Starting one clip pauses all the others.
  document.addEventListener("play", event => {
    for (const audio of document.querySelectorAll("audio")) if (audio !== event.target) audio.pause();
  }, true);
}
