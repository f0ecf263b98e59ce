const MOST_POINTS = 1600, SHORTEST_VIEW = 0.25, CLOSE_UP = 10, ROW_HEIGHT = 44;

// A track's rows are the channels before cleaning, and then the same after it.
async function openTrack(track) {
  const rows = await unpack(track.rows);
  return { ...track, rows, stop: track.start + rows[0].length * track.step };
}

// The part of a row that is in view, as each bin's extremes if it has too many points.
function excerpt(track, row, [from, to]) {
  const values = track.rows[row], x = [], y = [];
  const first = Math.max(2 * Math.floor((from - track.start) / track.step / 2), 0);
  const last = Math.min(Math.ceil((to - track.start) / track.step) + 1, values.length);
  const bin = last - first > MOST_POINTS ? 2 * Math.ceil((last - first) / MOST_POINTS) : 1;
  for (let n = first; n < last; n += bin) {
    const known = values.subarray(n, n + bin).filter(Number.isFinite);
    for (const pick of bin > 1 ? [Math.min, Math.max] : [Math.min]) {
      x.push(track.start + n * track.step);
      y.push(known.length ? known.reduce((a, b) => pick(a, b)) : NaN);
    }
  }
  const sorted = Float64Array.from(y.filter(Number.isFinite)).sort();
  const quantile = (share) => sorted[Math.floor(share * (sorted.length - 1))] ?? 0;
  return { x, y, middle: quantile(0.5), spread: quantile(0.99) - quantile(0.01) };
}

async function showRecording(recording) {
  const { names, duration, closeUps, pages, units } = recording, plot = byId("traces");
  const tracks = await Promise.all(recording.tracks.map(openTrack));
  let view = [0, duration], gain = 1, visited = -1;

  function draw() {
    const shown = pages[byId("channels").selectedIndex];
    const track = tracks.findLast((each) => each.start <= view[0] + 0.01 && view[1] <= each.stop + 0.01) ?? tracks[0];
    const layers = [["before", GREY, 0], ["after", BLUE, names.length]]
      .filter(([id]) => byId(id).checked)
      .map(([id, color, offset]) => ({ id, color, parts: shown.map((n) => excerpt(track, n + offset, view)) }));
    const typical = ({ parts }) => parts.map((part, k) => part.spread / recording.sizes[shown[k]]).sort((a, b) => a - b)[shown.length >> 1];
    const spacing = Math.max(...layers.map((layer) => typical(layer) * (layer.id === "before" && layers[1] ? 0.6 : 1.5)), 1e-9) / gain;
    const traces = layers.map(({ color, parts }) => line(
      parts.flatMap((part) => [...part.x, null]),
      parts.flatMap((part, k) => [...part.y.map((y) => (y - part.middle) / spacing / recording.sizes[shown[k]] - k), null]),
      color,
    ));
    const margin = { l: Math.min(20 + 6.5 * Math.max(...names.map((name) => name.length)), 110), r: 8, t: 4, b: 22 };
    const height = Math.max(ROW_HEIGHT * shown.length, 200) + 30;
    plot.style.height = `${height}px`;
    Plotly.react(plot, traces, {
      ...LAYOUT, margin, height, dragmode: "pan",
      xaxis: { range: [...view], ticksuffix: " s", zeroline: false, minallowed: 0, maxallowed: duration },
      yaxis: {
        range: [0.1 - shown.length, 1], fixedrange: true, showgrid: false, zeroline: false,
        tickvals: shown.map((_, k) => -k), ticktext: shown.map((n) => asText(names[n].slice(0, 16))),
      },
      shapes: recording.bad.filter(([from, to]) => to >= view[0] && from <= view[1]).map(([x0, x1]) => (
        { type: "rect", yref: "paper", x0, x1, y0: 0, y1: 1, fillcolor: RED, opacity: 0.2, line: { color: RED, width: 1 } }
      )),
    }, { displayModeBar: false, responsive: true, doubleClick: false });
    const { removed } = recording;
    Plotly.react("overview", [line(removed.map((_, n) => (n + 0.5) * duration / removed.length), removed, RED)], {
      ...LAYOUT, margin: { ...margin, b: 18 },
      xaxis: { range: [0, duration], ticksuffix: " s", showgrid: false, zeroline: false },
      yaxis: { showgrid: false, zeroline: false, rangemode: "tozero", tickvals: [0.5], ticktext: [margin.l > 55 ? "removed" : ""] },
      shapes: [{ type: "rect", yref: "paper", x0: view[0], x1: view[1], y0: 0, y1: 1, fillcolor: BLUE, opacity: 0.25, line: { color: BLUE, width: 2 } }],
    }, STILL);
    const apart = [...new Set(shown.map((n) => `${Number((spacing * recording.sizes[n]).toPrecision(2))} ${units[n]}`))];
    const coarse = track.binned && (view[1] - view[0]) / track.step < MOST_POINTS;
    byId("where").textContent = `${view[0].toFixed(1)} to ${view[1].toFixed(1)} s. Rows are ${apart.join(" or ")} apart. `
      + (coarse ? `Here the page holds only the extremes of each ${(2 * track.step).toPrecision(2)} s; the close-ups have more. ` : "")
      + "Drag the traces, or click the red strip of what was removed. Keys: ← → + − ↑ ↓.";
  }

  function go(middle, width) {
    width = Math.min(Math.max(width, SHORTEST_VIEW), duration);
    const from = Math.min(Math.max(middle - width / 2, 0), duration - width);
    view = [from, from + width];
    draw();
  }
  const move = (shift, zoom) => () => {
    const width = view[1] - view[0];
    go(view[0] + (0.5 + shift) * width, zoom * width);
  };
  const actions = {
    earlier: move(-0.5, 1), later: move(0.5, 1), in: move(0, 0.5), out: move(0, 2),
    whole: () => go(0, duration),
    next: () => go(closeUps[visited = (visited + 1) % closeUps.length], CLOSE_UP),
    taller: () => { gain *= 1.5; draw(); },
    flatter: () => { gain /= 1.5; draw(); },
  };
  const keys = { ArrowLeft: "earlier", ArrowRight: "later", "+": "in", "=": "in", "-": "out", ArrowUp: "taller", ArrowDown: "flatter", Home: "whole" };

  actions.next();
  for (const button of document.querySelectorAll("[data-act]")) button.onclick = actions[button.dataset.act];
  for (const id of ["channels", "before", "after"]) byId(id).onchange = draw;
  plot.onkeydown = (event) => {
    if (!keys[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    actions[keys[event.key]]();
  };
  plot.on("plotly_relayout", () => {
    const [from, to] = plot.layout.xaxis.range;
    if (from !== view[0] || to !== view[1]) go((from + to) / 2, to - from);
  });
  byId("overview").onclick = (event) => {
    const box = byId("overview").getBoundingClientRect(), { l, r } = plot.layout.margin, width = view[1] - view[0];
    go((event.clientX - box.left - l) / (box.width - l - r) * duration, width < duration ? width : CLOSE_UP);
  };
  const { frequencies, before, after } = recording.spectra;
  Plotly.newPlot("spectrum", [line(frequencies, before, GREY), line(frequencies, after, BLUE)], {
    ...LAYOUT, margin: { l: 50, r: 8, t: 8, b: 40 },
    xaxis: { ...LOG_HZ, title: { text: "Spectrum before and after, median over channels (Hz)" } },
    yaxis: { ticksuffix: " dB", zeroline: false },
  }, STILL);
}
