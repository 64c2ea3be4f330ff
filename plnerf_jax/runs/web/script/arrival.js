// First in the file and in old syntax, so that it runs where the rest cannot.
document.documentElement.className = "running";
document.addEventListener("readystatechange", function () {
  if (window.plnerf) return;
  var why = document.getElementById("end")
    ? "This browser is too old to move through the scene. Update it."
    : "This file was cut short. Download it again, or ask for another copy.";
  (document.getElementById("message") || document.body).textContent = why;
  document.body.setAttribute("data-state", "failed");
  window.plnerf = { render: function () { return Promise.reject(new Error(why)); } };
});
