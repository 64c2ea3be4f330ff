"""The costs of a small program in XLA's text, against sums that were worked out separately."""

import pytest

from plnerf_jax.diagnostics.costs import costs
from plnerf_jax.system.cards import CARDS, card_of
from tests.cuda.check import faults_of
from tests.cuda.programs import Program

TEXT = """
%lookup (a: f32[1000,4], b: s32[10]) -> f32[10,4] {
  %a = f32[1000,4]{1,0} parameter(0)
  %b = s32[10]{0} parameter(1)
  ROOT %found = f32[10,4]{1,0} gather(%a, %b), offset_dims={1}
}

%update (c: f32[1000,4], d: s32[10], e: f32[10,4]) -> f32[1000,4] {
  %c = f32[1000,4]{1,0} parameter(0)
  %d = s32[10]{0} parameter(1)
  %e = f32[10,4]{1,0} parameter(2)
  ROOT %added = f32[1000,4]{1,0} scatter(%c, %d, %e), to_apply=%add
}

%body (carry: (f32[1000,4], s32[10])) -> (f32[1000,4], s32[10]) {
  %carry = (f32[1000,4]{1,0}, s32[10]{0}) parameter(0)
  %table = f32[1000,4]{1,0} get-tuple-element(%carry), index=0
  %index = s32[10]{0} get-tuple-element(%carry), index=1
  %rows = f32[10,4]{1,0} fusion(%table, %index), kind=kLoop, calls=%lookup
  %start = f32[10,4]{1,0} all-reduce-start(%rows), to_apply=%add
  %summed = f32[10,4]{1,0} all-reduce-done(%start)
  %new = f32[1000,4]{1,0} fusion(%table, %index, %summed), kind=kInput, calls=%update
  ROOT %next = (f32[1000,4]{1,0}, s32[10]{0}) tuple(%new, %index)
}

ENTRY %main (given: (f32[1000,4], s32[10]), x: f32[4096,2048]) -> f32[2048,2048] {
  %given = (f32[1000,4]{1,0}, s32[10]{0}) parameter(0)
  %x = f32[4096,2048]{1,0} parameter(1)
  %loop = (f32[1000,4]{1,0}, s32[10]{0}) while(%given), body=%body, backend_config={"known_trip_count":{"n":"3"}}
  ROOT %product = (f32[2048,2048]{1,0}, s8[999]{0}) custom-call(%x, %x), custom_call_target="__cublas$gemm", CONFIG
}
""".replace("CONFIG", 'backend_config={"lhs_contracting_dimensions":["0"],"operand_precision":["DEFAULT","DEFAULT"]}')


def test_tables_count_for_what_is_touched_and_loops_for_their_turns():
    found, card = costs(TEXT, devices=4), CARDS["A100"]
    turn = (160 + 40 + 160) + (160 + 240) + (40 + 160 + 2 * 160)
    assert (found.launches, found.sent, found.loops, found.branches) == (10, 3 * 240, 0, 0)
    assert found.moved == 3 * turn + 4 * (2 * 4096 * 2048 + 2048**2)
    assert found.roofline(card) == pytest.approx(3 * turn / 2039e9 + 2 * 4096 * 2048**2 / 156e12)
    assert costs(TEXT.replace("DEFAULT", "HIGHEST")).roofline(card) == pytest.approx(8 * found.roofline(card), rel=1e-3)
    assert costs(TEXT, steps=2).launches == 5


def test_a_wait_and_a_program_that_is_too_large_are_faults():
    def faults(text, memory):
        return " ".join(faults_of(Program("", "", None, estimate=14e9), memory, costs(text), CARDS["T4"]))

    assert not faults(TEXT, 11e9) and "JAX may use 12.1" in faults(TEXT, 13e9) and "sized" in faults(TEXT, 15e9)
    assert "in 1 loops of unknown length" in faults(TEXT.replace("known_trip_count", "other"), 1e9)


def test_cards_are_known_by_jaxs_names_for_them():
    kinds = "Tesla T4", "NVIDIA A100-SXM4-80GB", "NVIDIA H100 80GB HBM3", "NVIDIA RTX A1000", "NVIDIA T400"
    assert [card and card.name for card in map(card_of, kinds)] == ["T4", "A100", "H100", None, None]
