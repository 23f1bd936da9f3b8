// The messages and decisions of one step, as a sequence diagram.

function offsetText(seconds) {
  const size = Math.round(Math.abs(seconds));
  const text = size < 60 ? `${size} s` : `${Math.floor(size / 60)}:${String(size % 60).padStart(2, "0")}`;
  return size ? `${seconds < 0 ? "−" : "+"}${size % 60 ? text : `${size / 60} min`}` : "0 min";
}

function diagramRows(rows, knownLanes) {
  const used = new Set(rows.flatMap((row) => [row.from, row.to]).filter(Boolean));
  const lanes = [...new Set([...knownLanes, ...used])].filter((lane) => used.has(lane));
  const at = (lane) => (lane ? ((lanes.indexOf(lane) + 0.5) * 100) / lanes.length : 50);
  const line = (time, marks, said) => {
    const [row, middle] = [make("div", ""), make("div", "lanes")];
    row.style.setProperty("--lanes", lanes.length);
    middle.append(...marks);
    row.append(make("div", "time", time), middle, make("div", "said", said.join("\n")));
    return row;
  };
  const mark = ({ from, to, label, routine, warning }) => {
    if (!to || to === from) return make("span", `decision ${warning ? "alarming" : ""}`, label, { left: `${at(from)}%` });
    const place = { left: `${Math.min(at(from), at(to))}%`, width: `${Math.abs(at(to) - at(from))}%` };
    return make("span", `arrow ${at(to) < at(from) ? "back" : ""} ${routine ? "routine" : ""}`, label, place);
  };
  let shownTime;
  return [
    line("", lanes.map((lane) => make("b", "", lane, { left: `${at(lane)}%` })), []),
    ...rows.map((row) => {
      const time = row.to && offsetText(row.offset_s) !== shownTime ? (shownTime = offsetText(row.offset_s)) : "";
      return line(time, [mark(row)], row.lines);
    }),
  ];
}

drawers.sequence = (element, { conversations, lanes }) => {
  const find = (selector) => element.querySelector(selector);
  const [choice, routine] = [find("[name=conversation]"), find("[name=routine]")];
  conversations.forEach(({ group, title }, number) => {
    if (choice.lastChild?.label !== group) choice.append(Object.assign(make("optgroup", ""), { label: group }));
    choice.lastChild.append(new Option(title, number));
  });
  const draw = () => {
    const { rows, about, time } = conversations[choice.value];
    const negotiated = rows.filter((row) => !row.routine);
    const shown = routine.checked || !negotiated.length ? rows : negotiated;
    routine.disabled = !negotiated.length;
    find(".about").textContent = negotiated.length ? about : `${about} Only routine messages were sent.`;
    find(".diagram").replaceChildren(...diagramRows(shown, lanes));
    const moment = time.replace(" ", "T");
    find("code").textContent = `decongest log RUN AGENT --from ${moment} --to ${moment}`;
  };
  choice.onchange = routine.onchange = draw;
  find("[data-do=map]").hidden = !document.querySelector(".map");
  find("[data-do=map]").onclick = () => showOnMap(conversations[choice.value].step);
  draw();
};
