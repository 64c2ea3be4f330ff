// Reading the hash grid. Mirrors geometry/levels.py, geometry/simplex.py and fields/feature_grid.py.

// Rows lie in order in layers of 2048 by 512 texels, so that any table fits WebGL2's least limits.
uniform highp sampler2DArray table;

// Of the last point that was read: its features, and the indices and the values of the four texels behind each.
highp vec4 features[GROUPS];
highp uvec4 heldIndices[GROUPS];
highp mat4 heldTexels[GROUPS];

vec4 texel(uint index) {
  return texelFetch(table, ivec3(index & 2047u, (index >> 11) & 511u, index >> 20), 0);
}

// Four features of a level, from -1 to 1, at a point that is counted in its cells. A hashed level has its primes as
// `strides`, and any other has a `mask` of 0. `first` is the texel of its first row.
vec4 blended(vec3 at, uvec3 strides, uint mask, uint first, inout uvec4 held, inout mat4 texels) {
  if (BODY_CENTRED) at = at.yxx + at.zzy;
  vec3 f = fract(at);
  float most = max(f.x, max(f.y, f.z)), least = min(f.x, min(f.y, f.z)), middle = f.x + f.y + f.z - most - least;

  // The tetrahedron's corners run from the cell's lowest to its highest, along the axes in order of falling fraction.
  int xy = int(f.x < f.y), xz = int(f.x < f.z), yz = int(f.y < f.z);
  const ivec4 corner = ivec4(0, 1, 2, 3);
  ivec4 a = int(at.x) + ivec4(lessThan(ivec4(xy + xz), corner));
  ivec4 b = int(at.y) + ivec4(lessThan(ivec4(1 - xy + yz), corner));
  ivec4 c = int(at.z) + ivec4(lessThan(ivec4(2 - xz - yz), corner));
  uvec4 x = uvec4(BODY_CENTRED ? (b + c - a + 2) >> 1 : a) * strides.x;
  uvec4 y = uvec4(BODY_CENTRED ? (a + c - b + 2) >> 1 : b) * strides.y;
  uvec4 z = uvec4(BODY_CENTRED ? a + b - c + 2 : c) * strides.z;
  uvec4 index = first + uint(TEXELS_IN_ROW) * (mask == 0u ? x + y + z : (x ^ y ^ z) & mask);
  // In a coarse level, most of a ray's quantiles lie in one tetrahedron.
  if (mask != 0u || index != held) texels = mat4(texel(index.x), texel(index.y), texel(index.z), texel(index.w));
  held = index;
  return texels * vec4(1.0 - most, most - middle, middle - least, least);
}

// A level fades out under a cone whose radius is this many of its cells.
float unfaded(float cells) {
  return inversesqrt(1.0 + 2.5 * cells * cells);
}

// Sets `features`, and returns the density. web/description.py writes a statement for each level.
float geometry(vec4 cone) {
  vec3 point = clamp((cone.xyz - BOX_LOW) / (BOX_HIGH - BOX_LOW), 0.0, 1.0 - 1e-6);
  float raw = DENSITY_BIAS;
  /* LEVELS */
  return activation(min(raw, DENSITY_CAP) - log(1.0 + exp(-abs(raw - DENSITY_CAP))));
}
