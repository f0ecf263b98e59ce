const MAP_COLORS = [[0, "#2166ac"], [0.5, "#f7f7f7"], [1, "#b2182b"]];
const MOST_NUMBERS = 4;  // A larger kind goes by its name, if all of it is ticked.
const BARE = { showgrid: false, zeroline: false, showticklabels: false, ticks: "" };

function patternOf(values, { side, names }) {
  const domain = { xaxis: { ...BARE, domain: [0, 0.36] }, yaxis: { ...BARE, domain: [0.44, 1] } };
  if (!side) {
    const x = names.map((_, n) => n), color = Array.from(values, (value) => value < 0 ? BLUE : RED);
    const labels = { tickvals: x, ticktext: names.map((name) => asText(name)), tickfont: { size: 8 }, tickangle: -90 };
    Object.assign(domain.xaxis, labels, { showticklabels: names.length <= 8 });
    domain.yaxis.domain = [0.52, 1];
    return [{ type: "bar", x, y: values, marker: { color } }, domain];
  }
  const z = Array.from({ length: side }, (_, row) => values.subarray(row * side, (row + 1) * side));
  const grid = { x0: -1, y0: -1, dx: 2 / (side - 1), dy: 2 / (side - 1) }, outline = { color: "#3c4453", width: 1.5 };
  Object.assign(domain.xaxis, { range: [-1.1, 1.1], constrain: "domain" });
  Object.assign(domain.yaxis, { range: [-1.05, 1.2], scaleanchor: "x", constrain: "domain" });
  domain.shapes = [
    { type: "circle", x0: -1, x1: 1, y0: -1, y1: 1, line: outline },
    { type: "path", path: "M -0.15 0.99 L 0 1.16 L 0.15 0.99", line: outline },
  ];
  return [{ type: "heatmap", z, ...grid, zmin: -1, zmax: 1, colorscale: MAP_COLORS, showscale: false, zsmooth: "best" }, domain];
}

async function showSources(sources) {
  const [patterns, spectra, courses] = await Promise.all([sources.patterns, sources.spectra, sources.courses].map(unpack));
  whenSeen(document.querySelectorAll(".plots"), (plot) => {
    const n = Number(plot.dataset.source), color = getComputedStyle(plot).getPropertyValue("--color");
    const [pattern, layout] = patternOf(patterns[n], sources);
    const [low, high] = [0, 1].map((side) => [...courses[n].filter((_, k) => k % 2 === side)]);
    const x = low.map((_, k) => sources.start + (k + 0.5) * sources.step);
    Plotly.newPlot(plot, [
      pattern,
      line(sources.frequencies, spectra[n], color, { xaxis: "x2", yaxis: "y2" }),
      envelope([{ x, low, high }], color, { xaxis: "x3", yaxis: "y3" }),
    ], {
      ...LAYOUT, ...layout, font: { ...LAYOUT.font, size: 10 }, margin: { l: 8, r: 12, t: 2, b: 18 },
      xaxis2: { ...LOG_HZ, domain: [0.5, 1], anchor: "y2", tickvals: [1, 10, 100], ticksuffix: " Hz" },
      yaxis2: { domain: [0.5, 1], anchor: "x2", range: [-50, 4], tickvals: [-40, -20, 0], ticktext: ["−40", "−20", "0 dB"], zeroline: false },
      xaxis3: { anchor: "y3", ticksuffix: " s", showgrid: false, zeroline: false, nticks: 5 },
      yaxis3: { ...BARE, domain: [0, 0.34], anchor: "x3" },
    }, STILL);
  });
  for (const button of document.querySelectorAll("[data-copy]")) button.onclick = () => {
    const code = byId(button.dataset.copy);
    getSelection().selectAllChildren(code);
    navigator.clipboard?.writeText(code.textContent).catch(() => {});  // It is selected, to copy by hand.
  };
}

function showCommand({ command, noise, byNumber }) {
  const ticked = [...document.querySelectorAll(".kind")].flatMap((group) => {
    const all = [...group.querySelectorAll("input")], chosen = all.filter((box) => box.checked);
    const whole = chosen.length === all.length && all.length > MOST_NUMBERS && !byNumber;
    return whole ? [group.dataset.kind] : chosen.map((box) => Number(box.value));
  }).concat(noise);
  byId("command").textContent = ticked.length ? `${command} --remove ${ticked.join(",")}` : "Tick the sources to remove.";
  byId("python").textContent = `found.apply(data, exclude=[${ticked.map((entry) => JSON.stringify(entry)).join(", ")}])`;
}
