// Maximum- and minimum-intensity projections over a slab, from the slices that the page holds.

const PROJECTIONS = { maximum: Math.max, minimum: Math.min };

// The slab is centred on the slice shown, and is cut short at the ends of the stack.
function findSlab({ slice, projection, thickness }, slices, count) {
  const depth = projection in PROJECTIONS ? thickness : 1;
  const start = slice - Math.floor((depth - 1) / 2);
  const [first, last] = [Math.max(start, 0), Math.min(start + depth, count) - 1];
  const held = slices.filter((index) => index >= first && index <= last);
  return { first, last, held, partial: held.length <= last - first };
}

function slabWords({ first, last, held, partial }) {
  const range = first === last ? `slice ${first}` : `slices ${first}–${last}`;
  return partial ? `This page holds only ${held.length} of ${range}` : `Over ${range}`;
}

// Before and after are projected alike, and the residual is the difference of their projections.
// The other layers stay those of `centre`.
function project(centre, slab, projection) {
  const pick = PROJECTIONS[projection];
  if (!pick) return centre;
  const projected = { ...centre };
  for (const layer of ["before", "after"].filter((name) => centre[name])) {
    const values = (projected[layer] = centre[layer].slice());
    for (const { [layer]: other } of slab) {
      for (let i = 0; i < values.length; i++) values[i] = pick(values[i], other[i]);
    }
  }
  if (centre.after) projected.residual = projected.before.map((value, i) => value - projected.after[i]);
  return projected;
}
