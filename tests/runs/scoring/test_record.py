from plnerf_jax import config
from plnerf_jax.config.parsing import as_written
from plnerf_jax.runs.scoring.record import bearing_on_scores, changed_settings


def test_a_setting_that_a_score_is_too_old_to_name_is_a_change_only_away_from_its_default():
    def settings(*bindings):
        return bearing_on_scores(as_written(config.load([], list(bindings)).to_gin(), "config.gin"))

    assert changed_settings({}, settings()) == []
    now = settings("Renderer.num_fine = 8", "NeRF.depth = 2") | {"mine.weight": "1"}
    assert changed_settings({}, now) == ["NeRF.depth", "Renderer.num_fine", "mine.weight"]
    assert changed_settings(now, settings()) == ["NeRF.depth", "Renderer.num_fine", "mine.weight"]
