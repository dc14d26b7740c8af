const table = document.getElementById("queries");
if (table) {
  const headers = [...table.tHead.rows[0].cells];
  const answers = [...table.tBodies];

  headers.forEach((header, column) => header.addEventListener("click", () => {
    const numeric = header.classList.contains("number");
    const ascending = header.hasAttribute("aria-sort") ? header.getAttribute("aria-sort") !== "ascending" : !numeric;
    headers.forEach(other => other.removeAttribute("aria-sort"));
    header.setAttribute("aria-sort", ascending ? "ascending" : "descending");
    const cell = answer => answer.rows[0].cells[column].textContent;
    const order = (a, b) => numeric ? cell(a) - cell(b) : cell(a).localeCompare(cell(b));
    table.append(...answers.sort((a, b) => ascending ? order(a, b) : order(b, a)));
  }));

  document.getElementById("filter").addEventListener("input", event => {
    const words = event.target.value.toLowerCase().split(/\s+/);
    for (const answer of answers) {
      const text = `${answer.textContent} ${answer.dataset.tags}`.toLowerCase();
      answer.hidden = !words.every(word => text.includes(word));
    }
    document.getElementById("shown").value = `${answers.filter(answer => !answer.hidden).length} of ${answers.length}`;
  });

  // One clip at a time.
  document.addEventListener("play", event => {
    for (const audio of document.querySelectorAll("audio")) if (audio !== event.target) audio.pause();
  }, true);
}
