// Plotly charts. Those over time share one zoom.

const overTime = [];
let times;

function withTime({ steps, ...trace }) {
  times ??= Array.from({ length: clock.steps + 1 }, (_, step) => timeText(step));
  if (steps) return { ...trace, x: Array.from(steps, (step) => times[step]) };
  // A value holds until its step ends, so the last one is drawn there too.
  const y = new Float32Array(trace.y.length + 1);
  y.set(trace.y);
  y[trace.y.length] = trace.y.at(-1);
  return { ...trace, y, x: times.slice(0, y.length) };
}

function shareZoom(source, change) {
  const range = "xaxis.range[0]" in change ? [change["xaxis.range[0]"], change["xaxis.range[1]"]] : null;
  if (source.following || !(range || change["xaxis.autorange"])) return;
  for (const chart of overTime.filter((chart) => chart !== source)) {
    chart.following = true;
    const update = range ? { "xaxis.range": range } : { "xaxis.autorange": true };
    Plotly.relayout(chart, update).then(() => (chart.following = false));
  }
}

drawers.chart = async (element, { traces, layout }) => {
  const isOverTime = layout.xaxis?.type === "date" && traces.every((trace) => !trace.x);
  const axis = (own, hoverformat) => ({
    gridcolor: "#edf0f3",
    zerolinecolor: "#c9d1d8",
    automargin: true,
    ticklabelstandoff: 6,
    separatethousands: true,
    exponentformat: "none",
    hoverformat,
    ...own,
    title: { standoff: 8, ...own?.title },
  });
  const full = {
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: "#44505b" },
    showlegend: traces.length > 1,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal", itemsizing: "constant" },
    hoverlabel: { namelength: -1 },
    ...layout,
    margin: { l: 56, r: 16, t: 10, b: 30, ...layout.margin },
    xaxis: axis(layout.xaxis, isOverTime ? "%Y-%m-%d %H:%M" : traces[0]?.type === "heatmap" ? "" : ",.4~r"),
    yaxis: axis({ fixedrange: isOverTime, ...layout.yaxis }, traces[0]?.type === "heatmap" ? "" : ",.4~r"),
  };
  const config = { responsive: true, displaylogo: false, modeBarButtons: [["toImage", "resetScale2d"]] };
  await Plotly.newPlot(element, isOverTime ? traces.map(withTime) : traces, full, config);
  if (isOverTime) {
    overTime.push(element);
    element.on("plotly_relayout", (change) => shareZoom(element, change));
  }
  if (traces[0]?.meta?.steps) {
    element.on("plotly_click", ({ points: [{ pointIndex: [row, column] }] }) => {
      if (traces[0].meta.steps[row][column] >= 0) showOnMap(traces[0].meta.steps[row][column]);
    });
  }
};
