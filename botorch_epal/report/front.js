// Plotly's other buttons select points to no purpose here, or lead to a server.
const CONFIG = { displaylogo: false, modeBarButtons: [["resetScale2d", "autoScale2d", "toImage"]] };
const MAX_HOVERED = 16;

function draw(element, data, layout) {
  Plotly.react(element, data, { ...layout, width: element.clientWidth }, CONFIG);
}

/** A title and a table's entries. Plotly reads tags in its labels, and a name must stay text. */
function hoverText(title, entries) {
  const short = (text) => (text.length > 32 ? `${text.slice(0, 31)}…` : text);
  const literal = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
  const lines = entries.map((entry) => entry.map((text) => literal(short(text))).join(": "));
  if (lines.length > MAX_HOVERED) lines.splice(MAX_HOVERED - 7, lines.length - MAX_HOVERED + 1, "…");
  return [`<b>${title}</b>`, ...lines].join("<br>");
}

/** The trials and the designs in a pair of objectives, and above two objectives in all of them. */
class FrontCharts {
  constructor(data, trialsTable, chooser) {
    Object.assign(this, data, { trialsTable, chooser, marked: null });
    this.selects = [...document.querySelectorAll("select.pair")];
    for (const select of this.selects) select.addEventListener("change", () => this.draw());
    if (chooser) chooser.onChange = chooser.table.onChange = () => this.draw();
    trialsTable?.rows.forEach((row, number) => {
      row.tabIndex = 0;
      row.addEventListener("click", () => this.mark(number));
      row.addEventListener("keydown", (event) => event.key === "Enter" && this.mark(number));
    });
  }

  mark(number) {
    this.marked = number === this.marked ? null : number;
    this.trialsTable.rows.forEach((row, i) => row.classList.toggle("marked", i === this.marked));
    this.draw();
    if (this.marked !== null) document.getElementById("pair").scrollIntoView({ block: "center" });
  }

  draw() {
    const isSingle = this.axes.length === 1;
    // One objective is drawn against the trials' numbers, with the designs after them.
    const pair = isSingle ? [null, 0] : this.selects.length ? this.selects.map((x) => x.selectedIndex) : [0, 1];
    const axes = pair.map((j) => structuredClone(this.axes[j] ?? this.trialAxis));
    const trials = this.trials.map((group) => this.trialMarks(group, pair));
    const [designs, marked] = [this.chooser ? this.designMarks(pair) : [], this.markedTrial(trials)];
    for (const { x, y } of [...designs.slice(1), ...marked]) [x, y].forEach((own, i) => widen(axes[i], own));

    const isOff = (x, { range }) => x !== null && range && (x < range[0] || x > range[1]);
    const far = trials.flatMap(({ x, y }) => x.filter((_, i) => isOff(x[i], axes[0]) || isOff(y[i], axes[1])));
    document.getElementById("outside").textContent = [
      this.marked !== null && !marked.length ? `Trial ${this.marked} has no results to show here.` : "",
      far.length ? `Trials that are far from the front, and out of view: ${far.length}.` : "",
    ].join(" ");
    const layout = { ...structuredClone(this.layout), xaxis: axes[0], yaxis: axes[1], showlegend: true };
    // Where marks overlap, Plotly names the smallest. So the trials are that.
    draw(document.getElementById("pair"), [...designs, ...trials, ...marked], layout);
    const profiles = document.getElementById("profiles");
    if (profiles) this.drawProfiles(profiles);
  }

  trialMarks({ name, numbers, Y, marker }, pair) {
    const [x, y] = pair.map((j) => Y[j] ?? numbers);
    const [together, place] = [{}, (i) => `${x[i]} ${y[i]}`];
    numbers.forEach((number, i) => (together[place(i)] ??= []).push(number));
    const text = numbers.map((number, i) => {
      const same = together[place(i)].slice(0, 8).filter((n) => n !== number);
      const title = `Trial ${number}${same.length ? `, at the same point as ${same.join(", ")}` : ""}`;
      return hoverText(title, this.trialsTable.entries(number));
    });
    return { name, x, y, text, numbers, mode: "markers", hoverinfo: "text", marker: { ...marker, size: 7 } };
  }

  markedTrial(trials) {
    return trials.flatMap(({ numbers, x, y }) => {
      const i = numbers.indexOf(this.marked);
      if (i < 0 || x[i] === null || y[i] === null) return [];
      const marker = { symbol: "circle-open", size: 22, color: this.colours.marked, line: { width: 3 } };
      const label = { text: [`trial ${this.marked}`], textposition: "top center", cliponaxis: false };
      return { x: [x[i]], y: [y[i]], mode: "markers+text", hoverinfo: "skip", showlegend: false, marker, ...label };
    });
  }

  designMarks(pair) {
    const { table, estimates, lower, upper, chosen, isShortlisted } = this.chooser;
    const marks = (name, rows, marker) => {
      const [x, y] = pair.map((j) => rows.map((i) => (j === null ? this.trialsTable?.rows.length : estimates[j][i])));
      const text = rows.map((i) => hoverText(`Design ${table.texts[i][0]}`, table.entries(i)));
      const opacity = rows.map((i) => (i !== chosen && this.chooser.isBeyond(i) ? 0.25 : 1));
      return { name, x, y, text, mode: "markers", hoverinfo: "text", marker: { ...marker, opacity } };
    };
    const bars = (j, i) => {
      const reach = (ends) => [Math.abs((ends[j]?.[i] ?? NaN) - estimates[j]?.[i]) || 0];
      return { array: reach(upper), arrayminus: reach(lower), color: this.colours.marked, thickness: 1, width: 0 };
    };
    const [rest, short] = [false, true].map((flag) => table.shown.filter((i) => isShortlisted[i] === flag));
    const traces = [
      marks("other designs", rest, { size: 8, color: this.colours.found, line: { color: "white", width: 1 } }),
      marks("shortlist", short, { size: 11, color: this.colours.shortlist, symbol: "diamond" }),
    ];
    if (chosen === null) return traces;
    const star = { size: 24, symbol: "star", color: "#F0E442", line: { color: this.colours.marked, width: 1.5 } };
    const own = marks(`chosen: design ${table.texts[chosen][0]}`, [chosen], star);
    return [...traces, { ...own, error_x: bars(pair[0], chosen), error_y: bars(pair[1], chosen) }];
  }

  /** Parallel coordinates, as plain lines so that they need no WebGL. */
  drawProfiles(element) {
    const { table, merits, chosen, rows } = this.chooser;
    const shown = [...table.shown.filter((i) => i !== chosen), ...(chosen === null ? [] : [chosen])];
    const ends = merits.map((own) => [Math.min, Math.max].map((end) => end(...shown.map((i) => own[i]))));
    const lines = (some, color, width) => ({
      x: some.flatMap((i) => [...ends.map(([low, high], j) => (high > low ? (merits[j][i] - low) / (high - low) : 1)), null]),
      y: some.flatMap(() => [...merits.keys(), null]),
      text: some.flatMap((i) => Array(merits.length + 1).fill(hoverText(`Design ${table.texts[i][0]}`, table.entries(i)))),
      mode: "lines+markers",
      hoverinfo: "text",
      marker: { size: 3 + width },
      line: { color, width },
    });
    const [beyond, within] = [true, false].map((flag) => shown.filter((i) => i !== chosen && this.chooser.isBeyond(i) === flag));
    const traces = [
      lines(beyond, "#dddddd", 1),
      lines(within, `${this.colours.found}88`, 1),
      lines(rows.filter((i) => i === chosen), this.colours.marked, 4),
    ];
    draw(element, traces, {
      ...structuredClone(this.layout),
      height: 90 + 50 * merits.length,
      showlegend: false,
      xaxis: { range: [-0.05, 1.05], tickvals: [0, 1], ticktext: ["worst", "best"], zeroline: false, automargin: true },
      yaxis: { tickvals: [...merits.keys()], ticktext: this.names, autorange: "reversed", zeroline: false, automargin: true },
    });
  }
}

/** Makes an axis take in these values. */
function widen(axis, values) {
  if (!axis.range) return;
  const margin = 0.05 * (axis.range[1] - axis.range[0]);
  for (const x of values.filter((x) => x !== null)) {
    axis.range = [Math.min(axis.range[0], x - margin), Math.max(axis.range[1], x + margin)];
  }
}
