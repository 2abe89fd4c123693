"use strict";

// Plotly's other buttons select points to no purpose here, or lead to a server.
const CONFIG = { displaylogo: false, modeBarButtons: [["resetScale2d", "autoScale2d", "toImage"]] };

function drawFront(front) {
  const selects = [...document.querySelectorAll("select.pair")];
  const parallel = document.getElementById("parallel");

  function passes(group, row) {
    if (!group.is_filtered || !parallel) return true;
    // A reader may have dragged the axes into another order.
    return parallel.data[0].dimensions.every(({ name, constraintrange: ranges }) => {
      if (!ranges || !ranges.length) return true;
      const y = group.Y[Number(name)][row];
      const within = (ends) => Math.min(...ends) <= y && y <= Math.max(...ends);
      return (Array.isArray(ranges[0]) ? ranges : [ranges]).some(within);
    });
  }

  const kept = (group) => [...group.text.keys()].filter((row) => passes(group, row));

  function trace(group, pair) {
    const rows = kept(group);
    const pick = (values) => rows.map((row) => values[row]);
    const { name, marker } = group;
    const drawn = { name, marker, mode: "markers", text: pick(group.text), hoverinfo: "text" };
    ["x", "y"].forEach((side, i) => {
      const y = group.Y[pair[i]];
      drawn[side] = pick(y);
      if (!group.lower || !group.lower[pair[i]]) return;
      const [arrayminus, array] = [group.lower, group.upper].map((ends) =>
        pick(ends[pair[i]].map((end, row) => (end === null ? 0 : Math.abs(end - y[row])))),
      );
      const style = { color: marker.color + "88", thickness: 1, width: 0 };
      drawn["error_" + side] = { array, arrayminus, ...style };
    });
    return drawn;
  }

  function drawPair() {
    const pair = selects.length ? selects.map((select) => select.selectedIndex) : front.pair;
    const [xaxis, yaxis] = pair.map((j) => structuredClone(front.axes[j]));
    const traces = front.groups.map((group) => trace(group, pair));
    const isOff = (x, { range }) => x !== null && range && (x < range[0] || x > range[1]);
    const far = traces.flatMap(({ x, y }) => x.filter((_, i) => isOff(x[i], xaxis) || isOff(y[i], yaxis)));
    document.getElementById("outside").textContent = far.length
      ? `Measurements that lie far from the front, and are out of view: ${far.length}.`
      : "";
    Plotly.react("pair", traces, { ...front.layout, xaxis, yaxis, showlegend: true }, CONFIG);
  }

  function listPassing() {
    const rows = kept(front.groups.find((group) => group.is_filtered));
    const table = document.getElementById("filtered");
    document.getElementById("passing").textContent =
      `${rows.length} of ${front.rows.length} designs pass the filters`;
    table.replaceChildren();
    const head = table.createTHead().insertRow();
    for (const name of front.header) head.appendChild(document.createElement("th")).append(name);
    const body = table.createTBody();
    for (const row of rows) {
      const line = body.insertRow();
      for (const text of front.rows[row]) line.insertCell().append(text);
    }
  }

  if (parallel) {
    front.parallel.data[0].dimensions.forEach((dimension, j) => (dimension.name = String(j)));
    Plotly.newPlot(parallel, { ...front.parallel, config: { displayModeBar: false } });
    parallel.on("plotly_restyle", () => (listPassing(), drawPair()));
    listPassing();
  }
  for (const select of selects) select.addEventListener("change", drawPair);
  drawPair();
}

const front = document.getElementById("front-data");
if (front) drawFront(JSON.parse(front.textContent));
for (const chart of document.querySelectorAll(".chart")) {
  Plotly.newPlot(chart, { ...JSON.parse(chart.firstElementChild.textContent), config: CONFIG });
}
document.body.dataset.ready = "true";
