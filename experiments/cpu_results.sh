#!/usr/bin/env bash
# The sweeps behind cpu_results.md. From the project's root:
#   experiments/cpu_results.sh SCENES OUT [STUDY...]
# SCENES holds lego (200×200), fern (504×378) and dtu_scan65 (400×300).
set -euo pipefail
scenes=$1 out=$2
shift 2
mkdir -p "$out"

sweep() {
    local name=$1 study=$2 scene=$3 downscale=$4
    shift 4
    [[ -z $wanted || " $wanted " == *" $name "* ]] || return 0
    python -m plnerf_jax.sweep --gin_configs="experiments/$study.gin" --gin_configs=small.gin \
        --gin_configs=experiments/cpu.gin ${scene:+--data_dir="$scene"} ${downscale:+--downscale="$downscale"} \
        --out_dir="$out/$name" --reuse="$out" "$@"
}

wanted=$*
fewer=(--gin_bindings='Renderer.num_coarse = 8' --gin_bindings='Renderer.num_fine = 8')
sweep verdict verdict "$scenes" ''
sweep distances verdict_distances '' ''
sweep equal_cost equal_cost "$scenes/lego" 2 "${fewer[@]}" --gin_bindings='Evaluation.lpips = None'
sweep blender blender "$scenes/lego" 2
sweep samplers samplers "$scenes/lego" 2
sweep skipping skipping "$scenes/lego" 2
sweep llff llff "$scenes/fern" 4 --gin_bindings='Renderer.noise = 1.0'
sweep fern fern "$scenes/fern" 4
sweep dtu dtu "$scenes/dtu_scan65" 4
sweep mipnerf mipnerf "$scenes/lego" 2
sweep diver diver "$scenes/lego" 2
sweep depth depth builtin:random 2 "${fewer[@]}" --gin_bindings="Sweep.axes = {'rule': %RULES}" \
    --gin_bindings="Sweep.also_against = ['midpoint']" --gin_bindings="Sweep.published = ''"
sweep sample_counts sample_counts "$scenes/lego" 2 --gin_bindings="Sweep.axes = {
    'samples': {'16 + 32': ['Renderer.num_coarse = 16', 'Renderer.num_fine = 32'],
                '32 + 16': ['Renderer.num_coarse = 32', 'Renderer.num_fine = 16']},
    'rule': {'constant': 'blender_constant.gin', 'linear': 'blender_linear.gin'}}"
sweep close_ups close_ups '' 2 --gin_bindings='Sweep.max_views = 4'
sweep geometry geometry builtin 2 --gin_bindings='Sweep.mesh_resolution = 96' --gin_bindings='Sweep.mesh_threshold = 10'
