// The rules, across one interval whose density is `tau.x` at its left end and `tau.y` at its right. Mirrors volume/.
// The rules that differ from LINEAR only in colour are the same here, since colour is read at quantiles.

const int CONSTANT = 0, MIDPOINT = 1, LOG_LINEAR = 2, LINEAR = 3;
const int LINEAR_COLOUR = LINEAR, LINEAR_EMISSION = LINEAR, LINEAR_LEFT = LINEAR;

// `exp` in fields/base.py.
float activation(float raw) {
  float capped = min(raw - 1.0, 6.0);
  return exp(capped) * (raw - capped);
}

float ratio(float top, float bottom, float otherwise) {
  return bottom > 1e-25 ? top / bottom : otherwise;
}

// 1 - exp(-depth), which GLSL has no accurate function for.
float absorbed(float depth) {
  return abs(depth) < 0.03 ? depth * (1.0 - depth * (0.5 - depth / 6.0)) : 1.0 - exp(-depth);
}

// An exponential piece's density at its left end, and the slope of its logarithm.
vec2 startAndSlope(vec2 tau) {
  tau = max(tau, 1e-12 * tau.yx);
  return vec2(tau.x, log(ratio(tau.y, tau.x, 1.0)));
}

float meanDensity(vec2 tau) {
  if (RULE == CONSTANT) return tau.x;
  if (RULE != LOG_LINEAR) return 0.5 * (tau.x + tau.y);
  vec2 curve = startAndSlope(tau);
  return abs(curve.y) < 1e-6 ? curve.x : -curve.x * absorbed(-curve.y) / curve.y;
}

// The share of the interval's width that holds the share `covered` of its optical depth.
float invert(vec2 tau, float covered) {
  if (RULE == CONSTANT) return covered;
  if (RULE == LOG_LINEAR) {
    float k = startAndSlope(tau).y;
    return abs(k) < 0.03 ? covered * (1.0 + (1.0 - covered) * k / 2.0) : log(1.0 - covered + covered * exp(k)) / k;
  }
  float a = ratio(tau.x, tau.x + tau.y, 0.5), b = ratio(tau.y, tau.x + tau.y, 0.5);
  if (RULE == MIDPOINT) return covered < a ? 0.5 * covered / a : 0.5 + 0.5 * ratio(covered - a, b, 1.0);
  return covered / (a + sqrt(max(mix(a * a, b * b, covered), 1e-14)));
}
