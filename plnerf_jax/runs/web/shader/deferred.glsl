// One pixel: the features at a few quantiles of its ray are composited, and then turned into a colour.
// Mirrors rendering/strategies/baked.py.
//
// No file of the shader has a struct, whose members Adreno's drivers keep in 16 bits. Nor does any construct an array,
// or declare one without a precision, which Mali's drivers refuse.

uniform int quantiles;
uniform bool reweights, showsDepth;
uniform vec3 gain;
uniform highp vec3 depthColours[DEPTH_COLOURS];  // From near to far.
out vec4 pixel;

const float SLIGHT = 1e-2, LEAST_LIGHT = 1e-3;

highp vec4 mean[GROUPS];  // The ray's features.

// `FeatureGrid.colour` of `mean` and `view`, before its sigmoid. web/network.py writes it.
vec3 network() {
/* NETWORK */
}

// On a logarithmic scale.
vec3 depthColour(float away) {
  float at = float(DEPTH_COLOURS - 1) * clamp(log(away / DEPTH_RANGE.x) / log(DEPTH_RANGE.y / DEPTH_RANGE.x), 0.0, 0.9999);
  return mix(depthColours[int(at)], depthColours[int(at) + 1], fract(at));
}

void main() {
  aim(gl_FragCoord.xy);
  float far = span.y, share = 1.0 / float(quantiles);
  if (ISOLATED) span = clipped(span, BOX_LOW, BOX_HIGH);
  pixel = vec4(showsDepth ? vec3(1.0) : BACKGROUND, 1.0);
  float marched = startMarch(0.5 * share);
  if (marched == 0.0) return;

  float opacity = 0.0, depth = 0.0;
  for (int j = 0; j < GROUPS; j++) {
    mean[j] = vec4(0.0);
    heldIndices[j] = uvec4(0u);
  }
  for (int k = 0; k < quantiles; k++) {
    vec2 found = quantile(1.0 - marched * min((float(k) + 0.5) * share, 1.0 - DARK));
    float own = geometry(pointAt(found.x));
    // The optical depth of the stretch of the ray that this quantile stands for.
    vec2 left = max(1.0 - marched * share * vec2(k, k + 1), LEAST_LIGHT);
    float stood = log(left.x / left.y);
    if (reweights && found.y > 0.0) stood *= clamp((own + SLIGHT) / (found.y + SLIGHT), 1.0 / MOST_RATIO, MOST_RATIO);
    float weight = (1.0 - opacity) * (OPAQUE_FAR && k == quantiles - 1 ? 1.0 : absorbed(stood));
    for (int j = 0; j < GROUPS; j++) mean[j] += weight * features[j];
    depth += weight * found.x;
    opacity += weight;
  }

  for (int j = 0; j < GROUPS; j++) mean[j] /= opacity + 1e-3;
  vec3 colour;
  if (showsDepth) colour = depthColour(distanceTo(depth + (1.0 - opacity) * far));
  else colour = gain / (1.0 + exp(-network()));
  pixel.rgb = mix(pixel.rgb, colour, opacity);
}
