// Under each heading, a term's first use gets its meaning: on hovering, and in place on a click.
const terms = [...document.querySelectorAll("#terms dt")].map((term) => ({
  pattern: new RegExp(`(?<![\\w-])(?:${term.dataset.pattern})(?![\\w-])`, "i"),
  meaning: term.nextElementSibling.textContent,
}));
const walker = document.createTreeWalker(document.querySelector("main"), NodeFilter.SHOW_TEXT), texts = [];
while (walker.nextNode()) texts.push(walker.currentNode);
let explained = new Set();
for (let text of texts) {
  if (text.parentElement.closest("h2")) explained = new Set();
  if (text.parentElement.closest("a, th, h2, h3, code, pre, summary")) continue;
  for (;;) {
    const found = terms.map((term) => ({ term, match: term.pattern.exec(text.data) })).filter(({ match }) => match);
    if (!found.length) break;
    const [{ term, match }] = found.sort((a, b) => a.match.index - b.match.index || b.match[0].length - a.match[0].length);
    const word = text.splitText(match.index);
    text = word.splitText(match[0].length);
    if (explained.has(term)) continue;
    explained.add(term);
    const mark = Object.assign(document.createElement("span"), { className: "term", title: term.meaning, tabIndex: 0 });
    word.replaceWith(mark);
    mark.append(word);
    mark.addEventListener("click", () => mark.classList.toggle("open"));
    mark.addEventListener("keydown", (event) => event.key === "Enter" && mark.click());
  }
}
