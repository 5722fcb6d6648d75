for (const viewer of document.querySelectorAll(".viewer")) {
  const frames = JSON.parse(viewer.querySelector("script").textContent);
  const slider = viewer.querySelector("input[type=range]");
  const toggle = viewer.querySelector("input[type=checkbox]");

  const show = () => {
    const frame = frames[slider ? slider.valueAsNumber : 0];
    for (const image of viewer.querySelectorAll("img")) image.src = frame.layers[image.dataset.layer];
    for (const path of viewer.querySelectorAll("path")) {
      path.setAttribute("d", frame.outlines[path.dataset.roi] ?? "");
    }
    viewer.querySelector(".index").textContent = frame.index;
    viewer.querySelector(".caption").textContent = frame.caption;
    viewer.classList.toggle("no-rois", !toggle.checked);
  };

  viewer.addEventListener("input", show);
  show();
}
