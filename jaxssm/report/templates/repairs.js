async function showAverage(id, { times, rows, unit }) {
  const values = await unpack(rows);
  Plotly.newPlot(id, values.map((row, n) => line(times, row, n < values.length / 2 ? GREY : BLUE)), {
    ...LAYOUT, margin: { l: 54, r: 8, t: 6, b: 22 },
    xaxis: { ticksuffix: " s", zeroline: false }, yaxis: { ticksuffix: ` ${unit}`, zeroline: false },
  }, STILL);
}

// `visit` takes a time and a channel's name.
async function showMap(map, visit) {
  const { names, bad, start, duration } = map, plot = byId("map");
  const [removed, repaired, [unrepaired]] = await Promise.all([map.removed, map.repaired, map.unrepaired].map(unpack));
  const step = duration / unrepaired.length, rowHeight = Math.max(Math.min(16, 560 / names.length), 2);
  const layer = (z, rgb, more = { hoverinfo: "skip" }) => ({
    type: "heatmap", z, x0: start + step / 2, dx: step, zmin: 0, zmax: 1, showscale: false,
    colorscale: [[0, `rgba(${rgb},0)`], [1, `rgba(${rgb},1)`]], ...more,
  });
  const text = names.map((name) => Array(unrepaired.length).fill(asText(name)));
  // Bad channels are labelled first, and others wherever there is room.
  const labelled = [];
  for (const n of [...bad, ...names.keys()]) if (labelled.every((other) => Math.abs(other - n) * rowHeight >= 11)) labelled.push(n);
  const height = Math.max(rowHeight * names.length, 40) + 28;
  plot.style.height = `${height}px`;
  await Plotly.newPlot(plot, [
    layer(removed, "86,180,233", { text, hovertemplate: "%{text}, %{x:.0f} s<extra></extra>" }),
    layer(repaired, "230,159,0"),
    layer(names.map((_, n) => unrepaired.map(() => bad.includes(n))), "213,94,0"),
    layer(names.map(() => unrepaired), "29,35,48"),
  ], {
    ...LAYOUT, height, margin: { l: marginFor(names), r: 8, t: 4, b: 24 }, plot_bgcolor: "#f8f9fb", dragmode: false,
    xaxis: { range: [start, start + duration], ticksuffix: " s", fixedrange: true, showgrid: false, zeroline: false },
    yaxis: {
      range: [names.length - 0.5, -0.5], fixedrange: true, showgrid: false, zeroline: false, ticks: "", tickfont: { size: 10 },
      tickvals: labelled, ticktext: labelled.map((n) => asText(names[n].slice(0, 16))),
    },
    shapes: map.marked.map(([x0, x1]) => ({ type: "rect", yref: "paper", x0, x1, y0: 0, y1: 1, fillcolor: "#c5cbd4", opacity: 0.8, line: { width: 0 } })),
  }, { displayModeBar: false, responsive: true, doubleClick: false });
  if (visit) plot.on("plotly_click", ({ points: [point] }) => visit(point.x, names[point.y]));
}
