"""Extracts a run's surface as a coloured mesh, in the scene's own frame and units."""

from collections.abc import Sequence
from pathlib import Path

from plnerf_jax import runs
from plnerf_jax.meshing import meshes
from plnerf_jax.meshing.chamfer import chamfer_distance
from plnerf_jax.runs import meshing
from plnerf_jax.system import cli
from plnerf_jax.system.files import write_json


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.Parser("plnerf_jax.mesh", __doc__)
    parser.add_argument("--run", required=True)
    parser.add_argument("--resolution", type=int, default=512, help="cells along the box's longest side")
    parser.add_argument("--threshold", type=float, default=meshes.THRESHOLD, help="the density of the surface")
    parser.add_argument("--box", type=float, nargs=6, metavar="X", help="the lowest corner, then the highest")
    parser.add_argument("--smallest_piece", type=float, help="a share of the largest, or a number of triangles")
    parser.add_argument("--reference", help="a true mesh, or 'builtin', to report the Chamfer distance to")
    parser.add_argument("--out", type=Path, help="FILE.ply, FILE.obj or FILE.glb; by default RUN/mesh.ply")
    flags = parser.parse(argv)
    out = flags.out or Path(flags.run, "mesh.ply")
    meshing.check_suffix(out)
    reference = meshing.read_reference(flags.reference) if flags.reference else None

    run = runs.Run.open(flags.run)
    box = flags.box and (tuple(flags.box[:3]), tuple(flags.box[3:]))
    mesh = runs.extract_mesh(run, flags.resolution, flags.threshold, box, flags.smallest_piece)
    meshing.save_mesh(mesh, out)
    print(f"Wrote {out}: {len(mesh.vertices):,} vertices, {len(mesh.faces):,} triangles.")
    if reference is not None:
        distance = chamfer_distance(mesh, reference, run.cameras)
        report = out.with_name(f"{out.stem}_chamfer.json")
        write_json(report, {"chamfer": distance, "resolution": flags.resolution, "threshold": flags.threshold})
        print(f"Chamfer distance over the visible surface: {distance:.5g}. Wrote {report}")


if __name__ == "__main__":
    cli.run(main, accelerators="shared")
