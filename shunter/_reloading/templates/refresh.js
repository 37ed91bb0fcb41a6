// Keeps this page up to date. It asks the server what has changed, and the server answers when
// something has: 205 if the code was reloaded, or 200 if a file has changed. The page then posts
// the paths that it uses, and the server says which of those have changed.
(async () => {
  const question = new URL(document.currentScript.src.replace("refresh.js?", "refresh?"));
  const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

  // The path of a URL as the server spells it, or null if the URL belongs to another server.
  function pathOf(address) {
    try {
      const url = new URL(address);
      return url.origin === location.origin ? decodeURIComponent(url.pathname) : null;
    } catch {
      return null;
    }
  }

  // The page itself, under the address that it was loaded from, and all that it has loaded.
  const used = new Set([pathOf(performance.getEntriesByType("navigation")[0].name)]);
  new PerformanceObserver((entries) => {
    for (const entry of entries.getEntries()) {
      const path = pathOf(entry.name);
      if (!path || ["fetch", "xmlhttprequest", "beacon"].includes(entry.initiatorType)) continue;
      // The server follows only the files that it has served. This one came from the browser's
      // cache, where an earlier server on this port has left it.
      if (!used.has(path) && entry.transferSize === 0) {
        fetch(entry.name, { cache: "reload" }).then((answer) => answer.blob()).catch(() => {});
      }
      used.add(path);
    }
  }).observe({ type: "resource", buffered: true });

  function importedPaths(sheet) {
    try {
      return [...sheet.cssRules]
        .filter((rule) => rule instanceof CSSImportRule)
        .flatMap((rule) => [
          pathOf(new URL(rule.href, sheet.href ?? document.baseURI)),
          ...importedPaths(rule.styleSheet),
        ]);
    } catch {
      return []; // The sheet has not loaded, or it belongs to another server.
    }
  }

  // Puts a fresh copy after a <link> or <style>. The old one stays until the copy has loaded, so
  // that the page is never without its styles, and does not lose its scroll position.
  function swap(element) {
    const copy = element.cloneNode(true);
    if (element.href) {
      const url = new URL(element.href);
      const query = url.search.replace(/[?&]__shunter__=\d+$/, "");
      url.search = `${query}${query ? "&" : "?"}__shunter__=${Date.now()}`;
      copy.href = url;
      copy.removeAttribute("integrity");
    }
    return new Promise((resolve) => {
      copy.onload = copy.onerror = resolve;
      setTimeout(resolve, 5000); // A disabled sheet has neither event.
      element.after(copy);
    }).then(() => element.remove());
  }

  const styleSheets = () =>
    [...document.querySelectorAll("link[rel~=stylesheet], style")].map((element) => ({
      element,
      paths: [pathOf(element.href), ...importedPaths(element.sheet)],
    }));

  // Swaps the style sheets among these paths. Returns false if that is not enough for this page.
  async function swapStyles(changed) {
    const stale = new Set();
    const sheets = styleSheets();
    for (const path of changed) {
      const users = sheets.filter((sheet) => sheet.paths.includes(path));
      if (users.length === 0 && used.has(path)) return false;
      for (const { element } of users) stale.add(element);
    }
    await Promise.all([...stale].map(swap));
    return true;
  }

  let asking = new AbortController();
  // A browser has only six connections to a host, so hidden tabs give theirs up.
  document.addEventListener("visibilitychange", () => asking.abort());
  for (;;) {
    if (!document.hidden) {
      asking = new AbortController();
      try {
        let answer = await fetch(question, { signal: asking.signal, cache: "no-store" });
        if (answer.status === 200) {
          await answer.text(); // or the request would stay open
          const body = [...used, ...styleSheets().flatMap((sheet) => sheet.paths)].join("\n");
          answer = await fetch(question, { method: "POST", body });
        }
        if (answer.status === 205) return location.reload();
        if (answer.status === 200) {
          const { version, changed } = await answer.json();
          if (!(await swapStyles(changed))) return location.reload();
          question.search = version;
          continue;
        }
      } catch {
        // The server is restarting, or the tab was hidden.
      }
    }
    await pause(300);
  }
})();
