const byId = (id) => document.getElementById(id);
const content = JSON.parse(byId("content").textContent);
const GREY = "#a9afb8", BLUE = "#0072B2", RED = "#D55E00";
const LAYOUT = {
  font: { family: "system-ui, sans-serif", size: 11, color: "#3c4453" },
  paper_bgcolor: "rgba(0,0,0,0)", plot_bgcolor: "rgba(0,0,0,0)", showlegend: false,
};
const STILL = { staticPlot: true, responsive: true };
const LOG_HZ = { type: "log", tickvals: [0.3, 1, 3, 10, 30, 100, 300, 1000], showgrid: false, showline: true, linecolor: GREY };

// Plotly reads tags in its labels.
const asText = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const line = (x, y, color, more = {}) => ({ x, y, mode: "lines", line: { color, width: 1 }, hoverinfo: "skip", ...more });
const marginFor = (names) => Math.min(20 + 6.5 * Math.max(...names.map((name) => name.length)), 110);

// Bands from `low` to `high`, as one pale shape. A line through both would look like a rhythm.
function envelope(bands, color, more = {}) {
  const x = [], y = [];
  for (const band of bands) {
    for (let first = 0, n = 0; n <= band.x.length; n++) {
      if (Number.isFinite(band.low[n])) continue;
      const times = band.x.slice(first, n);
      if (n > first) {
        x.push(...times, ...times.reverse(), band.x[first], null);
        y.push(...band.high.slice(first, n), ...band.low.slice(first, n).reverse(), band.high[first], null);
      }
      first = n + 1;
    }
  }
  return { ...line(x, y, color, more), line: { color, width: 0.6 }, fill: "toself", fillcolor: `${color.trim()}40` };
}

async function inflate(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

async function loadPlotly() {
  const script = document.createElement("script");
  script.textContent = new TextDecoder().decode(await inflate(byId("plotly").textContent));
  document.head.append(script);
}

// The reverse of `pack` in _explorer.py.
async function unpack({ shape: [rows, columns], steps, bytes }) {
  const planes = await inflate(bytes), size = rows * columns;
  return Array.from({ length: rows }, (_, row) => {
    const values = new Float32Array(columns);
    for (let n = 0, at = row * columns, total = 0; n < columns; n++, at++) {
      const code = (planes[at] | planes[at + size] << 8 | planes[at + 2 * size] << 16 | planes[at + 3 * size] << 24) >>> 0;
      if (code) total += code % 2 ? (code - 1) / 2 : -code / 2;
      values[n] = code ? total * steps[row] : NaN;
    }
    return values;
  });
}

function whenSeen(elements, draw) {
  const observer = new IntersectionObserver((entries) => {
    for (const { target } of entries.filter((entry) => entry.isIntersecting)) {
      observer.unobserve(target);
      draw(target);
    }
  }, { rootMargin: "300px" });
  elements.forEach((element) => observer.observe(element));
}

function showBound(trace) {
  whenSeen([byId("bound")], (plot) => Plotly.newPlot(plot, [line(trace.map((_, n) => n + 1), trace, BLUE)], {
    ...LAYOUT, margin: { l: 70, r: 10, t: 10, b: 40 },
    xaxis: { title: { text: "Iteration" } }, yaxis: { title: { text: "Objective (nats)" } },
  }, STILL));
}
