// Rays through the scene's space. Mirrors geometry/cameras.py, geometry/rays.py and geometry/space.py.

uniform mat4x3 pose;  // Camera to the normal frame.
uniform vec4 intrinsics;  // fx, fy, cx, cy.
uniform float skew;
uniform bool distorted;
uniform highp float lens[12];  // k1 to k4, d1 to d3, p1, p2, sx, sy and fisheye.

// The pixel's ray, as in `Rays`. `span` has its near and far ends.
vec3 origin, direction, view;
vec2 span;
float radius, lead;

vec2 distort(vec2 p) {
  float r2 = dot(p, p);
  float radial = 1.0 + r2 * (lens[0] + r2 * (lens[1] + r2 * (lens[2] + r2 * lens[3])));
  radial /= 1.0 + r2 * (lens[4] + r2 * (lens[5] + r2 * lens[6]));
  vec2 tangential = 2.0 * p.x * p.y * vec2(lens[7], lens[8]) + vec2(lens[8], lens[7]) * (r2 + 2.0 * p * p);
  return p * radial + tangential + vec2(lens[9], lens[10]) * r2;
}

// The unit direction through a point of the image, which is counted in pixels from its top left corner.
vec3 directionThrough(vec2 pixel) {
  vec2 wanted = (pixel - intrinsics.zw) / intrinsics.xy;
  wanted.x -= skew * wanted.y;
  vec3 local = vec3(wanted, 1.0);
  if (distorted) {
    for (int i = 0; i < 8; i++) {  // Newton's method.
      vec2 at = distort(local.xy);
      mat2 slope = mat2(distort(local.xy + vec2(1e-3, 0.0)) - at, distort(local.xy + vec2(0.0, 1e-3)) - at) / 1e-3;
      if (determinant(slope) > 1e-3) local.xy -= inverse(slope) * (at - wanted);
    }
    float angle = max(length(local.xy), 1e-6);
    if (lens[11] > 0.0) local.z = angle / tan(angle);
  }
  return normalize(mat3(pose) * (local * vec3(1.0, -1.0, -1.0)));
}

float toPlane(vec3 towards, float depth) {
  return (pose[3].z + depth) / max(-towards.z, 1e-3);
}

// Where a ray crosses the plane at this depth, in normalised device coordinates.
vec3 onPlane(vec3 towards, float depth) {
  vec3 point = pose[3] + toPlane(towards, depth) * towards;
  return vec3(point.xy * NDC_ZOOM, -point.z - 2.0) / max(-point.z, 1e-6);
}

// The parameter s that stands for a length along a ray, and its inverse.
float parameter(float along) {
  return !UNBOUNDED || along < KNEE ? along : 0.5 * KNEE * (3.0 - KNEE * KNEE / (along * along));
}

float stretch(float s) {
  return !UNBOUNDED || s < KNEE ? s : KNEE * inversesqrt(clamp(3.0 - 2.0 * s / KNEE, 1e-7, 1.0));
}

// The part of a range of s that is within a box.
vec2 clipped(vec2 range, vec3 low, vec3 high) {
  vec3 pace = mix(direction, vec3(1e-12), lessThan(abs(direction), vec3(1e-12)));
  vec3 a = (low - origin) / pace, b = (high - origin) / pace;
  vec3 enters = min(a, b), leaves = max(a, b);
  float near = clamp(max(enters.x, max(enters.y, enters.z)), range.x, range.y);
  return vec2(near, clamp(min(leaves.x, min(leaves.y, leaves.z)), near, range.y));
}

// Sets the ray.
void aim(vec2 pixel) {
  direction = view = directionThrough(pixel);
  vec3 beside = directionThrough(pixel + vec2(1.0, 0.0)), below = directionThrough(pixel + vec2(0.0, 1.0));
  if (FORWARD) {
    vec3 end = onPlane(view, FAR);
    origin = onPlane(view, NEAR);
    direction = normalize(end - origin);
    span = vec2(0.0, distance(origin, end));
    radius = distance(onPlane(beside, FAR), end) + distance(onPlane(below, FAR), end);
    lead = toPlane(view, NEAR);
  } else {
    origin = pose[3];
    span = vec2(parameter(NEAR), parameter(FAR));
    if (ROAMING) {
      float away = distance(origin, MIDDLE), shift = away - clamp(away, ROAMING_FROM.x, ROAMING_FROM.y);
      span = vec2(max(span.x + shift, min(span.x, 0.02)), span.y + max(shift, 0.0));
    }
    if (AXIAL) span /= -dot(view, pose[2]);
    radius = distance(beside, view) + distance(below, view);
  }
  radius = min(radius / sqrt(12.0), CONE_LIMIT.x / max(distance(origin, MIDDLE) / CONE_LIMIT.y, 1.0));
}

// The point of the field's frame at s, and in w the radius of the pixel's cone there.
vec4 pointAt(float s) {
  float along = stretch(s);
  vec3 point = origin + along * direction;
  if (!UNBOUNDED) return vec4(point, FORWARD ? radius : radius * along);
  vec3 reach = abs(point - MIDDLE) / HALF_SIDES;
  float norm = max(max(reach.x, reach.y), max(reach.z, 1.0)), shrink = (2.0 - 1.0 / norm) / norm;
  return vec4(MIDDLE + (point - MIDDLE) * shrink, radius * along * shrink);
}

// From the camera to s, in the normal frame's units.
float distanceTo(float s) {
  if (!FORWARD) return stretch(s);
  float depth = 2.0 / max(1.0 - origin.z - s * direction.z, 1e-6);
  return lead + (depth - NEAR) / -view.z;
}
