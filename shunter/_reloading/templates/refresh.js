// Asks the server to answer once the code is no longer the one that made this page.
(async () => {
  const question = document.currentScript.src.replace("refresh.js?", "refresh?");
  const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
  let asking = new AbortController();
  // A browser has only six connections to a host, so hidden tabs give theirs up.
  document.addEventListener("visibilitychange", () => asking.abort());
  for (;;) {
    if (!document.hidden) {
      asking = new AbortController();
      try {
        const answer = await fetch(question, { signal: asking.signal, cache: "no-store" });
        if (answer.status === 205) return location.reload();
      } catch {
        // The server is restarting, or the tab was hidden.
      }
    }
    await pause(300);
  }
})();
