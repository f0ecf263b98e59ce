// A tick follows from its source's kind, unless the person has said otherwise.
function trackChoices({ recording, model, applied, fitted, removed }, changed) {
  const cards = [...document.querySelectorAll(".card")].map((card) => {
    const box = card.querySelector("input");
    return { n: Number(box.value), box, label: card.querySelector("select") };
  }).sort((a, b) => a.n - b.n);
  const marks = [...document.querySelectorAll("#marks input:enabled")];
  const goes = (n, kind) => removed.includes(kind) || removed.includes(n);
  const base = JSON.stringify([model, applied, removed]);

  function show({ kinds, keep, remove, bad_channels }) {
    for (const { n, box, label } of cards) {
      label.value = kinds[n] ?? fitted[n];
      box.checked = remove.includes(n) || (goes(n, label.value) && !keep.includes(n));
    }
    for (const mark of marks) mark.checked = bad_channels.includes(mark.value);
  }
  const against = (ticked) => cards.filter(({ n, box, label }) => box.checked === ticked && goes(n, label.value) !== ticked).map(({ n }) => n);
  const read = () => ({
    model,
    kinds: Object.fromEntries(cards.filter(({ n, label }) => label.value !== fitted[n]).map(({ n, label }) => [n, label.value])),
    keep: against(false),
    remove: against(true),
    bad_channels: marks.filter((mark) => mark.checked).map((mark) => mark.value),
  });

  show(applied);
  const unchanged = JSON.stringify(read()), earlier = stored(location);
  if (earlier?.base === base) show(earlier.choices);

  function update() {
    const choices = read(), pending = JSON.stringify(choices) !== unchanged;
    const count = Object.keys(choices.kinds).length + choices.keep.length + choices.remove.length + choices.bad_channels.length;
    let fate = pending ? ", not yet applied" : count ? ", applied" : "";
    try {
      if (pending || count) localStorage.setItem(keyOf(location), JSON.stringify({ base, choices }));
      else localStorage.removeItem(keyOf(location));
    } catch {
      if (pending) fate = ", which this browser will not keep";
    }
    byId("made").textContent = `${count || "No"} choice${count === 1 ? "" : "s"}${fate}`;
    byId("undo").disabled = !pending;
    byId("download").disabled = !pending && !count;
    changed();
  }
  for (const { n, box, label } of cards) label.onchange = () => { box.checked = goes(n, label.value); };
  for (const button of document.querySelectorAll(".kind button")) button.onclick = () => {
    for (const box of button.closest(".kind").querySelectorAll("input")) box.checked = "tick" in button.dataset;
    update();
  };
  byId("sources").onchange = byId("marks").onchange = update;
  byId("undo").onclick = () => { show(applied); update(); };
  byId("download").onclick = () => download({ [recording]: read() });
  for (const button of byId("marks").querySelectorAll("button")) button.onclick = byId("download").onclick;
  update();
}
