const dataIn = (script) => script && JSON.parse(script.textContent);
const tables = new Map([...document.querySelectorAll(".table")].map((x) => [x.id, new Table(x)]));
const charts = [...document.querySelectorAll(".chart")].map((x) => [x, dataIn(x.firstElementChild)]);
const [choosing, frontData] = ["choosing-data", "front-data"].map((id) => dataIn(document.getElementById(id)));
const chooser = choosing && new Chooser(choosing, tables.get("designs-table"));
chooser?.update();
const front = frontData && new FrontCharts(frontData, tables.get("trials-table"), chooser);

let drawnWidth = null;
function fitToPage() {
  if (document.body.clientWidth === drawnWidth) return;
  drawnWidth = document.body.clientWidth;
  for (const table of tables.values()) table.fit();
  for (const [element, { data, layout }] of charts) draw(element, data, layout);
  front?.draw();
}

function setPaper(isPaper) {
  document.body.classList.toggle("paper", isPaper);
  drawnWidth = null;
  fitToPage();
}

// Drawing may bring a scroll bar, which takes some of the width.
new ResizeObserver(() => requestAnimationFrame(fitToPage)).observe(document.body);
addEventListener("beforeprint", () => setPaper(true));
addEventListener("afterprint", () => setPaper(false));
fitToPage();
document.body.dataset.ready = "true";
