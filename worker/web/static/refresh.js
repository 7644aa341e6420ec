// Replaces <main> with a fresh copy from the server, for as long as it is marked data-live.

const INTERVAL_MS = 2000;
const PATIENCE_MS = 40000;

// Replacing the page would take a selection, the keyboard's focus or a half-made click away.
function isInUse(main) {
  return !getSelection().isCollapsed || main.querySelector(":focus-visible, :active") !== null;
}

async function fetchPage() {
  const address = new URL(location.href);
  address.searchParams.delete("done");
  const response = await fetch(address, { signal: AbortSignal.timeout(PATIENCE_MS) });
  return new DOMParser().parseFromString(await response.text(), "text/html");
}

function replace(main, page) {
  const fresh = page.querySelector("main");
  for (const open of main.querySelectorAll("details[id][open]")) {
    page.getElementById(open.id)?.setAttribute("open", "");
  }
  if (!fresh.isEqualNode(main)) main.replaceWith(fresh);
  document.title = page.title;
}

async function refresh() {
  const main = document.querySelector("main[data-live]");
  if (!main) return;
  const stale = document.getElementById("stale");
  try {
    if (!document.hidden) {
      const page = await fetchPage();
      if (!isInUse(main)) replace(main, page);
      stale.hidden = true;
    }
  } catch {
    stale.hidden = false;
  }
  setTimeout(refresh, INTERVAL_MS);
}

setTimeout(refresh, INTERVAL_MS);
