const SHORTEST_VIEW = 0.25, CLOSE_UP = 10, ROW_HEIGHT = 44;
const OVERVIEW = 1 / 40;  // seconds in a pixel, from which all rows are envelopes
const DENSEST = 20;  // pixels of line in each column
const WIDEST_BULK = 1, WIDEST = 3;  // rows, for 80% and for 98% of a trace

// A track's rows are the channels before cleaning, and then the same after it.
async function openTrack(track) {
  const rows = await unpack(track.rows);
  return { ...track, rows, stop: track.start + rows[0].length * track.step };
}

// The samples of a row that are in view.
function excerpt(track, row, [from, to]) {
  const first = Math.max(2 * Math.floor((from - track.start) / track.step / 2), 0);
  const values = track.rows[row].subarray(first, 2 * Math.ceil((to - track.start) / track.step / 2) + 2);
  const stride = 2 * Math.floor(values.length / 4000) + 1;
  const sorted = values.filter((value, n) => n % stride === 0 && Number.isFinite(value)).sort();
  const quantile = (share) => sorted[Math.floor(share * (sorted.length - 1))] ?? 0;
  return {
    values, start: track.start + first * track.step, middle: quantile(0.5),
    spread: quantile(0.99) - quantile(0.01), bulk: quantile(0.9) - quantile(0.1),
  };
}

// The extremes of each `size` samples.
function band({ values, start }, step, size, place) {
  const x = [], low = [], high = [];
  for (let n = 0; n < values.length; n += size) {
    const known = values.subarray(n, n + size).filter(Number.isFinite);
    x.push(start + (n + size / 2) * step);
    low.push(known.length ? place(known.reduce((a, b) => Math.min(a, b))) : NaN);
    high.push(known.length ? place(known.reduce((a, b) => Math.max(a, b))) : NaN);
  }
  return { x, low, high };
}

// Whether a line would turn so often, and so far, that it ran together into a block.
function isDense({ values }, place, pixels) {
  let turns = 0, ink = 0;
  for (let n = 2; n < values.length; n++) {
    turns += (values[n] - values[n - 1]) * (values[n - 1] - values[n - 2]) < 0;
    ink += Math.abs(place(values[n]) - place(values[n - 1])) || 0;
  }
  return turns > 0.6 * pixels && ink * ROW_HEIGHT > DENSEST * pixels;
}

// It gives a function that goes to a time and a channel.
async function showRecording(recording) {
  const { names, duration, closeUps, pages, units } = recording, plot = byId("traces");
  const tracks = await Promise.all(recording.tracks.map(openTrack));
  const margin = { l: marginFor(names), r: 8, t: 4, b: 22 };
  const closeUp = () => Math.min(Math.max(Math.round(plot.clientWidth / 80), 4), CLOSE_UP);
  let view = [0, duration], gain = 1, visited = -1, opening;

  function draw() {
    const shown = pages[byId("channels").selectedIndex];
    const track = tracks.findLast((each) => each.start <= view[0] + 0.01 && view[1] <= each.stop + 0.01) ?? tracks[0];
    const layers = [["before", GREY, 0], ["after", BLUE, names.length]]
      .filter(([id]) => byId(id).checked)
      .map(([id, color, offset]) => ({ id, color, parts: shown.map((n) => excerpt(track, n + offset, view)) }));
    const typical = ({ parts }) => parts.map((part, k) => part.spread / recording.sizes[shown[k]]).sort((a, b) => a - b)[shown.length >> 1];
    const spacing = Math.max(...layers.map((layer) => typical(layer) * (layer.id === "before" && layers[1] ? 0.6 : 1.5)), 1e-9) / gain;
    const pixels = plot.clientWidth - margin.l - margin.r, aPixel = (view[1] - view[0]) / pixels;
    const coarse = track.binned && track.step > aPixel, bin = 2 * Math.ceil(1.5 * aPixel / track.step);
    const shrunk = shown.map(() => []);
    const traces = layers.flatMap(({ id, color, parts }) => {
      const x = [], y = [], bands = [];
      parts.forEach((part, k) => {
        // A wild row is drawn smaller, so that it does not cover the others.
        const apart = spacing * recording.sizes[shown[k]], excess = Math.max(part.bulk / WIDEST_BULK, part.spread / WIDEST) / apart / gain;
        const factor = excess > 1 ? Math.ceil(1.3 * excess) : 1, place = (value) => (value - part.middle) / apart / factor - k;
        if (factor > 1) shrunk[k].push(`${id} ÷${factor}`);
        const clipped = (value) => Math.min(Math.max(place(value) + k, -WIDEST * gain), WIDEST * gain) - k;
        if (coarse || aPixel > OVERVIEW || isDense(part, place, pixels)) return bands.push(band(part, track.step, bin, clipped));
        part.values.forEach((value, n) => { x.push(part.start + n * track.step); y.push(clipped(value)); });
        x.push(null);
        y.push(null);
      });
      return [...bands.length ? [envelope(bands, color)] : [], ...x.length ? [line(x, y, color)] : []];
    });
    const height = Math.max(ROW_HEIGHT * shown.length, 200) + 30;
    plot.style.height = `${height}px`;
    Plotly.react(plot, traces, {
      ...LAYOUT, margin, height, dragmode: "pan",
      xaxis: { range: [...view], ticksuffix: " s", zeroline: false, minallowed: 0, maxallowed: duration },
      yaxis: {
        range: [0.1 - shown.length, 1], fixedrange: true, showgrid: false, zeroline: false,
        tickvals: shown.map((_, k) => -k), ticktext: shown.map((n) => asText(names[n].slice(0, 16))),
      },
      annotations: shrunk.flatMap((notes, k) => notes.length ? [{
        xref: "paper", x: 1, y: 0.35 - k, text: notes.join(", "), showarrow: false, bgcolor: "#fff", font: { size: 10, color: RED },
      }] : []),
      shapes: recording.bad.filter(([from, to]) => to >= view[0] && from <= view[1]).map(([x0, x1]) => (
        { type: "rect", yref: "paper", x0, x1, y0: 0, y1: 1, fillcolor: RED, opacity: 0.2, line: { color: RED, width: 1 } }
      )),
    }, { displayModeBar: false, responsive: true, doubleClick: false });
    const { removed } = recording;
    Plotly.react("overview", [line(removed.map((_, n) => (n + 0.5) * duration / removed.length), removed, RED, { fill: "tozeroy", fillcolor: `${RED}30` })], {
      ...LAYOUT, margin: { ...margin, b: 18 },
      xaxis: { range: [0, duration], ticksuffix: " s", showgrid: false, zeroline: false },
      yaxis: { showgrid: false, zeroline: false, rangemode: "tozero", tickvals: [0.5], ticktext: [margin.l > 55 ? "removed" : ""] },
      shapes: [{ type: "rect", yref: "paper", x0: view[0], x1: view[1], y0: 0, y1: 1, fillcolor: BLUE, opacity: 0.25, line: { color: BLUE, width: 2 } }],
    }, STILL);
    const apart = [...new Set(shown.map((n) => `${Number((spacing * recording.sizes[n]).toPrecision(2))} ${units[n]}`))];
    byId("where").textContent = `${view[0].toFixed(1)} to ${view[1].toFixed(1)} s${view[0] + view[1] === opening ? ", a typical stretch" : ""}. Rows are ${apart.join(" or ")} apart. `
      + (coarse && 2 * track.step > 0.02 ? `Here the page holds only the extremes of each ${(2 * track.step).toPrecision(2)} s; the close-ups have more. ` : "")
      + "Drag the traces, or click the red strip of what was removed. Keys: ← → + − ↑ ↓.";
  }

  function go(middle, width) {
    width = Math.min(Math.max(width, SHORTEST_VIEW), duration);
    const from = Math.min(Math.max(middle - width / 2, 0), duration - width);
    view = [from, from + width];
    opening ??= view[0] + view[1];
    draw();
  }
  const move = (shift, zoom) => () => {
    const width = view[1] - view[0];
    go(view[0] + (0.5 + shift) * width, zoom * width);
  };
  const actions = {
    earlier: move(-0.5, 1), later: move(0.5, 1), in: move(0, 0.5), out: move(0, 2),
    whole: () => go(0, duration),
    next: () => go(closeUps[visited = (visited + 1) % closeUps.length], closeUp()),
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
    go((event.clientX - box.left - l) / (box.width - l - r) * duration, width < duration ? width : closeUp());
  };
  const { frequencies, before, after } = recording.spectra;
  Plotly.newPlot("spectrum", [line(frequencies, before, GREY), line(frequencies, after, BLUE)], {
    ...LAYOUT, margin: { l: 54, r: 8, t: 6, b: 22 },
    xaxis: { ...LOG_HZ, ticksuffix: " Hz" },
    yaxis: { ticksuffix: " dB", zeroline: false },
  }, STILL);
  return (time, name) => {
    const page = pages.findLastIndex((rows) => rows.includes(names.indexOf(name)));
    if (page >= 0) byId("channels").selectedIndex = page;
    go(time, closeUp());
    byId("viewer").scrollIntoView();
  };
}
