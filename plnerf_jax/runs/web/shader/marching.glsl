// Marching the ray through baked density. Mirrors rendering/baked_density.py and rendering/marching.py.
// `t` is length along the ray. Textures have z as their first axis, since it varies fastest in the stored arrays.

uniform highp usampler3D grid;  // For a block, its brick's place in the atlas, and the distance to an occupied one.
uniform highp sampler3D atlas;  // Bricks of 5³ vertices.
uniform float atlasTexel, stepVoxels;
uniform bool exact;  // Whether the sampler is the precise one.

vec3 heldBlock = vec3(-1.0);
vec4 entry;  // The grid's, for that block.

// The density at t. `lengths` has that of a step there, and that ahead which is known to be empty.
float densityAt(float t, out vec2 lengths) {
  vec3 point = origin + t * direction, heading = direction;
  float speed = 1.0;
  if (UNBOUNDED) {  // `Space.course`.
    vec3 away = point - MIDDLE, reach = abs(away) / HALF_SIDES, rises = sign(away) * direction / HALF_SIDES;
    float norm = max(max(reach.x, reach.y), max(reach.z, 1.0)), shrink = (2.0 - 1.0 / norm) / norm;
    float rise = norm == 1.0 ? 0.0 : norm == reach.x ? rises.x : norm == reach.y ? rises.y : rises.z;
    point = MIDDLE + shrink * away;
    vec3 velocity = shrink * direction + 2.0 * (1.0 - norm) / (norm * norm * norm) * rise * away;
    heading = normalize(velocity);
    speed = max(length(velocity), rise < 0.0 ? shrink : 0.0);
  }
  vec3 at = clamp((point - VOXELS_LOW) * (1.0 / SPACING), vec3(0.0), VOXELS - 1e-3), block = floor(0.25 * at);
  if (block != heldBlock) entry = vec4(texelFetch(grid, ivec3(block.zyx), 0));
  heldBlock = block;
  lengths = vec2(stepVoxels * SPACING / speed, 0.0);
  if (entry.w > 0.0) {
    float around = entry.w - 1.0;
    vec3 across = abs(block + vec3(greaterThan(heading, vec3(0.0))) - 0.25 * at) + (UNBOUNDED ? 0.0 : around);
    across /= max(abs(heading), 1e-12);
    lengths.y = 4.0 * SPACING / speed * (min(across.x, min(across.y, across.z)) + (UNBOUNDED ? CURVED * around : 0.0));
    return 0.0;
  }
  float value = textureLod(atlas, (5.0 * entry.xyz + (at - 4.0 * block).zyx + 0.5) * atlasTexel, 0.0).r;
  return value > 0.0 ? activation(mix(RAW_LIMITS.x, RAW_LIMITS.y, value)) : 0.0;
}

// How far the ray has come: the t of its next node, and the density and the transmittance at the one before that.
float next, tau, light;
// Its last step: the t of its end, its length, its width in s, and the transmittance at its start.
float stepEnd, stepLength, stepWidth, entering;
float lastT;  // There is no density beyond it.

void advance() {
  vec2 lengths;
  float before = tau;
  tau = densityAt(next, lengths);
  stepEnd = next;
  stepLength = lengths.x;
  stepWidth = UNBOUNDED ? parameter(next) - parameter(next - stepLength) : stepLength;
  entering = light;
  light *= exp(-stepWidth * meanDensity(vec2(before, tau)));
  next += stepLength * (1.0 + floor(lengths.y / stepLength));
}

// Starts the march, and returns the ray's opacity. That takes a march of its own unless the far end is opaque.
// The ray is left ahead of the quantile `firstShare`.
float startMarch(float firstShare) {
  vec2 range = UNBOUNDED ? span : clipped(span, VOXELS_LOW, VOXELS_HIGH), lengths;
  densityAt(stretch(range.x), lengths);
  next = stretch(range.x) + 0.5 * lengths.x;
  lastT = stretch(range.y);
  tau = 0.0;
  light = 1.0;
  if (OPAQUE_FAR) return 1.0;

  vec3 ifClear = vec3(next, tau, light), ifOpaque = ifClear;  // Where to start again.
  while (next < lastT && light > DARK) {
    if (light > 1.0 - firstShare) ifOpaque = vec3(next, tau, light);
    advance();
    if (entering == 1.0) ifClear.x = stepEnd - stepLength;
  }
  float opacity = light <= DARK ? 1.0 : light > 1.0 - CLEAR ? 0.0 : 1.0 - light;
  vec3 again = light <= DARK ? ifOpaque : ifClear;
  next = again.x;
  tau = again.y;
  light = again.z;
  return opacity;
}

// Marches on until this much light is `left`. Returns the s there and its density, or else the far end and 0.
vec2 quantile(float left) {
  while (next < lastT && light > left) advance();
  if (light > left) return vec2(span.y, 0.0);
  vec2 lengths, ends = vec2(densityAt(stepEnd - stepLength, lengths), tau);
  float whole = stepWidth * meanDensity(ends), covered = log(entering / left);
  float share = exact ? invert(ends, clamp(ratio(covered, whole, 0.5), 0.0, 1.0))
    : clamp(ratio(absorbed(covered), absorbed(whole), 0.5), 0.0, 1.0);
  float shift = RULE == CONSTANT && CENTRE_BINS ? 0.5 : 0.0;
  float s = max(parameter(stepEnd) - stepWidth * (1.0 - share + shift), span.x);
  return vec2(s, densityAt(stretch(s), lengths));
}
