// Baked density as two textures: an atlas of bricks, and a grid that gives each block its brick or the distance to one.
// A brick is a block's 4³ vertices with the first ones of its neighbours, so that filtering stays within it.

/** Undoes the differences along each axis in which blocks are stored. */
function accumulate(values) {
  for (const stride of [1, 4, 16]) {
    for (let i = 0; i < values.length; i++) if (i & (3 * stride)) values[i] += values[i - stride];
  }
}

/** Binds the grid to this texture unit and the atlas to the next, and returns the atlas's size. */
async function loadVoxels(gl, scene, unit, onBlock) {
  const [nx, ny, nz] = scene.grid;
  const distances = await inflated(blocksOf("grid")[0]);
  onBlock();
  const [cells, places] = [[], new Int32Array(distances.length)]; // Places count from 1, and the first block is empty.
  for (let cell = 0; cell < distances.length; cell++) if (!distances[cell]) places[cell] = cells.push(cell);
  const values = new Uint8Array(64 * (1 + cells.length));
  await unpack("voxels", values.subarray(64), cells.length, 64, (part) => (accumulate(part), onBlock()));

  const side = Math.ceil(Math.cbrt(cells.length + 1));
  const [size, entries] = [5 * side, new Uint8Array(4 * distances.length)];
  const [slab, around] = [new Uint8Array(5 * size * size), new Int32Array(8)];
  // For each vertex of a brick: which of eight blocks it is of, its index there, and its offset in the atlas.
  const vertices = Array.from({ length: 125 }, (_, i) => [Math.floor(i / 25), Math.floor(i / 5) % 5, i % 5]);
  const owners = Int32Array.from(vertices, ([x, y, z]) => (x & 4) + (y & 4) / 2 + (z & 4) / 4);
  const sources = Int32Array.from(vertices, ([x, y, z]) => 16 * (x & 3) + 4 * (y & 3) + (z & 3));
  const targets = Int32Array.from(vertices, ([x, y, z]) => (x * size + y) * size + z);
  newTexture(gl, unit + 1, gl.TEXTURE_3D, gl.R8, [size, size, size], gl.LINEAR);
  gl.pixelStorei(gl.UNPACK_ALIGNMENT, 1);
  for (let layer = 0; layer < side; layer++) {
    cells.slice(layer * side ** 2, (layer + 1) * side ** 2).forEach((cell, brick) => {
      const [x, y, z] = [Math.floor(cell / nz / ny), Math.floor(cell / nz) % ny, cell % nz];
      for (let i = 0; i < 8; i++) {
        const [a, b, c] = [x + (i >> 2), y + ((i >> 1) & 1), z + (i & 1)];
        around[i] = a < nx && b < ny && c < nz ? 64 * places[(a * ny + b) * nz + c] : 0;
      }
      const [column, row] = [brick % side, Math.floor(brick / side)];
      const corner = 5 * (row * size + column);
      for (let i = 0; i < 125; i++) slab[corner + targets[i]] = values[around[owners[i]] + sources[i]];
      entries.set([column, row, layer], 4 * cell);
    });
    gl.texSubImage3D(gl.TEXTURE_3D, 0, 0, 0, 5 * layer, size, size, 5, gl.RED, gl.UNSIGNED_BYTE, slab);
    if (layer % 8 === 7) await pause();
  }
  for (let cell = 0; cell < distances.length; cell++) entries[4 * cell + 3] = distances[cell];
  newTexture(gl, unit, gl.TEXTURE_3D, gl.RGBA8UI, [nz, ny, nx], gl.NEAREST);
  gl.texSubImage3D(gl.TEXTURE_3D, 0, 0, 0, 0, nz, ny, nx, gl.RGBA_INTEGER, gl.UNSIGNED_BYTE, entries);
  return size;
}
