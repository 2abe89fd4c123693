/** A number as people type it. Throws if it is none, or could be either of two. */
function parseNumber(text) {
  const typed = text.trim().replace("−", "-");
  if (/^[+-]?[1-9]\d{0,2},\d{3}$/.test(typed)) {
    throw new Error(`${typed} could be ${typed.replace(",", "")} or ${typed.replace(",", ".")}. Type one of those.`);
  }
  const value = typed.replace(",", ".");
  if (!/^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i.test(value) || !isFinite(value)) {
    throw new Error(`“${typed}” is not a number.`);
  }
  return Number(value);
}

const COMPARISONS = {
  "<": (a, b) => a < b,
  "<=": (a, b) => a <= b,
  ">": (a, b) => a > b,
  ">=": (a, b) => a >= b,
  "=": (a, b) => a === b,
};

/** Rows go by their first places, whatever order they are shown in. */
class Table {
  constructor(element) {
    this.element = element;
    Object.assign(this, JSON.parse(element.querySelector("script").textContent));
    this.headings = [...element.querySelectorAll("thead th")];
    this.header = this.headings.map((heading) => heading.textContent);
    this.rows = [...element.querySelectorAll("tbody tr")];
    this.texts = this.rows.map((row) => [...row.cells].map((cell) => cell.textContent));
    this.order = [...this.rows.keys()];
    this.isOffered = () => true;
    this.onChange = () => {};
    for (const row of this.rows) [...row.cells].forEach((cell, j) => (cell.dataset.label = this.header[j]));
    this.headings.forEach((heading, j) => heading.addEventListener("click", () => this.sort(j)));
    this.search = element.querySelector("input");
    this.search?.addEventListener("input", () => (this.filter(), this.onChange()));
    element.querySelector(".export")?.addEventListener("click", () => this.export());
  }

  get shown() {
    return this.order.filter((i) => !this.rows[i].hidden);
  }

  /** Numbers come before text, and empty cells last in either direction. */
  sort(j) {
    const sign = this.headings[j].ariaSort === "ascending" ? -1 : 1;
    for (const heading of this.headings) heading.ariaSort = null;
    this.headings[j].ariaSort = sign > 0 ? "ascending" : "descending";
    const [numbers, collator] = [this.numbers[j], new Intl.Collator(undefined, { numeric: true })];
    const kind = (i) => (numbers[i] !== null ? 0 : this.texts[i][j] ? 1 : 2);
    const byText = (a, b) => (j ? collator.compare(this.texts[a][j], this.texts[b][j]) : a - b);
    this.order.sort((a, b) => kind(a) - kind(b) || sign * (kind(a) ? byText(a, b) : numbers[a] - numbers[b]));
    const body = this.element.querySelector("tbody");
    for (const i of this.order) body.append(this.rows[i]);
  }

  filter() {
    const query = this.search?.value.trim() ?? "";
    let [tests, problem] = [[], ""];
    try {
      tests = query.split(";").map((clause) => this.test(clause.trim()));
    } catch (error) {
      problem = error.message;
    }
    this.rows.forEach((row, i) => (row.hidden = !this.isOffered(i) || !tests.every((test) => test(i))));
    const count = `${this.shown.length} of ${this.rows.length} rows`;
    const isWhole = this.shown.length === this.rows.length;
    this.element.querySelector(".count").textContent =
      problem || (query ? `${count}, filtered by “${query}”.` : isWhole ? "" : `${count}.`);
    this.fit();
  }

  /** A clause compares a column with a value, or else is text to look for. */
  test(clause) {
    const [, name, sign, value] = clause.match(/^(.*?)\s*(<=|>=|<|>|=)\s*([^<>=]+)$/) ?? [];
    const same = (a, b) => a.trim().toLowerCase() === b.toLowerCase();
    const j = sign ? this.header.findIndex((label) => same(label, name)) : -1;
    if (j >= 0 && sign === "=" && this.numbers[j].every((x) => x === null)) {
      return (i) => same(this.texts[i][j], value);
    }
    if (j >= 0) {
      const bound = parseNumber(value);
      return (i) => this.numbers[j][i] !== null && COMPARISONS[sign](this.numbers[j][i], bound);
    }
    const has = (i) => this.texts[i].some((text) => text.toLowerCase().includes(clause.toLowerCase()));
    if (sign && !this.order.some(has)) throw new Error(`No column is called “${name}”.`);
    return has;
  }

  export() {
    // Without a byte-order mark, Excel takes UTF-8 for something else.
    const lines = ["\ufeff", this.csv[0], ...this.shown.map((i) => this.csv[i + 1])];
    const link = document.createElement("a");
    link.href = URL.createObjectURL(new Blob(lines, { type: "text/csv" }));
    link.download = this.element.dataset.file;
    link.click();
  }

  fit() {
    const rows = this.element.querySelector(".rows");
    this.element.classList.remove("stacked");
    this.element.classList.toggle("stacked", rows.scrollWidth > rows.clientWidth);
  }

  /** A row's headings and cells, without its label and its empty cells. */
  entries(i) {
    return this.header.map((label, j) => [label, this.texts[i][j]]).filter(([, text], j) => j && text);
  }
}
