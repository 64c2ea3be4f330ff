// From the page's compressed blocks to textures. web/tables.py writes them.

const [LAYER_WIDTH, LAYER_HEIGHT] = [2048, 512];

/** The bytes of one block, which is deflated and then written in base 64. */
async function inflated(element) {
  const text = atob(element.textContent);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

/** Binds the table of this name to a texture unit. Each of its blocks is a layer, one channel after another. */
async function loadTable(gl, name, channels, unit, onBlock) {
  const blocks = [...document.querySelectorAll(`script[data-table=${name}]`)];
  const [stored, given] = channels === 2 ? [gl.RG8, gl.RG] : [gl.RGBA8, gl.RGBA];
  gl.activeTexture(gl.TEXTURE0 + unit);
  gl.bindTexture(gl.TEXTURE_2D_ARRAY, gl.createTexture());
  gl.texParameteri(gl.TEXTURE_2D_ARRAY, gl.TEXTURE_MIN_FILTER, gl.NEAREST);
  gl.texStorage3D(gl.TEXTURE_2D_ARRAY, 1, stored, LAYER_WIDTH, LAYER_HEIGHT, blocks.length);
  if (gl.getError()) throw new Error("This device's graphics memory is too small for this scene.");
  for (const [layer, block] of blocks.entries()) {
    const planes = await inflated(block);
    const rows = planes.length / channels;
    const texels = new Uint8Array(LAYER_WIDTH * LAYER_HEIGHT * channels);
    for (let c = 0; c < channels; c++) {
      for (let i = 0; i < rows; i++) texels[i * channels + c] = planes[c * rows + i];
    }
    gl.texSubImage3D(gl.TEXTURE_2D_ARRAY, 0, 0, 0, layer, LAYER_WIDTH, LAYER_HEIGHT, 1, given, gl.UNSIGNED_BYTE, texels);
    onBlock();
  }
}
