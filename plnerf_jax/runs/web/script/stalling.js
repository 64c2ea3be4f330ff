// Chromium tells a page nothing when its connection breaks, so this watches the file grow while it arrives.
(function watch(before) {
  if (document.readyState !== "loading" || window.plnerf) return;
  var now = document.scripts.length + " " + document.scripts[document.scripts.length - 1].text.length;
  document.getElementById("message").textContent =
    now === before ? "The file has stopped arriving, and may be cut short. If this stays, reload the page." : "Loading the scene…";
  setTimeout(watch, 4000, now);
})();
