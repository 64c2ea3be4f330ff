// From the page's blocks of text to rows of bytes, and the hash grid as a texture. web/packing.py writes the blocks.

const [LAYER_WIDTH, LAYER_HEIGHT, BLOCK_BYTES] = [2048, 512, 2 ** 22];

const blocksOf = (name) => [...document.querySelectorAll(`script[data-table=${name}]`)];

/** The bytes of one block, which is deflated and then written in base 85. */
async function inflated({ textContent: text }) {
  const words = new Uint32Array(Math.floor(text.length / 5));
  for (let i = 0, at = 1; i < words.length; i++) {
    let word = 0;
    for (let place = 0; place < 5; place++) {
      const letter = text.charCodeAt(at++);
      word = (Math.imul(word, 85) + (letter === 126 ? 60 : letter) - 40) | 0;
    }
    words[i] = word;
  }
  const bytes = new Uint8Array(words.buffer).subarray(0, words.byteLength - Number(text[0]));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

/** Fills `target` with this many rows of the blocks of this name. `onBlock` is given each block's part of it. */
async function unpack(name, target, rows, width, onBlock) {
  const most = Math.floor(BLOCK_BYTES / width);
  for (const [index, block] of blocksOf(name).entries()) {
    const [bytes, count] = [await inflated(block), Math.min(most, rows - index * most)];
    const part = target.subarray(index * most * width, (index * most + count) * width);
    for (let lost = 0, from = count; lost < 8; lost++) {
      for (let row = 0; row < count; row++) {
        if (bytes[row] === lost) for (let i = 0; i < width; i++) part[row * width + i] = bytes[from++] << lost;
      }
    }
    onBlock(part);
  }
}

/** Binds a new texture of this size to a unit. */
function newTexture(gl, unit, kind, format, size, filter) {
  gl.activeTexture(gl.TEXTURE0 + unit);
  gl.bindTexture(kind, gl.createTexture());
  for (const name of [gl.TEXTURE_MIN_FILTER, gl.TEXTURE_MAG_FILTER]) gl.texParameteri(kind, name, filter);
  gl.texStorage3D(kind, 1, format, ...size);
  if (gl.getError()) throw new Error("This scene is too large for this device's graphics memory.");
}

async function loadTable(gl, scene, unit, onBlock) {
  const [width, layer] = [4 * scene.constants.TEXELS_IN_ROW, 4 * LAYER_WIDTH * LAYER_HEIGHT];
  const size = [LAYER_WIDTH, LAYER_HEIGHT, Math.ceil((scene.rows * width) / layer)];
  const texels = new Int8Array(layer * size[2]);
  await unpack("features", texels, scene.rows, width, onBlock);
  newTexture(gl, unit, gl.TEXTURE_2D_ARRAY, gl.RGBA8_SNORM, size, gl.NEAREST);
  for (let z = 0; z < size[2]; z++) {
    gl.texSubImage3D(gl.TEXTURE_2D_ARRAY, 0, 0, 0, z, LAYER_WIDTH, LAYER_HEIGHT, 1, gl.RGBA, gl.BYTE, texels, z * layer);
    await pause();
  }
}
