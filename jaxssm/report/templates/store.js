// Each report's choices are kept under its address, where the study's page can find them too.
const keyOf = (url) => `jaxssm ${unescape(new URL(url, location).pathname)}`;

function stored(url) {
  try { return JSON.parse(localStorage.getItem(keyOf(url))); } catch { return null; }
}

function download(recordings) {
  const file = new Blob([`${JSON.stringify({ recordings }, null, 1)}\n`], { type: "application/json" });
  Object.assign(document.createElement("a"), { href: URL.createObjectURL(file), download: "choices.json" }).click();
}
