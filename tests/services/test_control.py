import urllib.request

import grpc
import numpy as np
import pytest
from google.rpc import error_details_pb2
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase
from grpc_status import rpc_status
from prometheus_client.parser import text_string_to_metric_families

from hensoc import HandleLimits
from hensoc.services import limits
from hensoc.services.client import Client, Quality, Reading, Reason
from hensoc.soc.law.instants import evaluate
from hensoc.v1 import control_pb2 as pb
from hensoc.v1.control_pb2_grpc import ControlServiceStub
from tests.services.running import refused
from tests.soc.handmade import HEALTHY, random_instants, random_model


@pytest.fixture
def channel(serve, model_file, closing):
    return closing(grpc.insecure_channel(serve(model_file()).address))


def test_the_codes_on_the_wire_are_those_of_the_rules():
    assert {f"QUALITY_{x.name}": x.value for x in Quality}.items() <= dict(pb.Quality.items()).items()
    assert {f"REASON_{x.name}": x.value for x in Reason if x} | {"REASON_UNSPECIFIED": 0} == dict(pb.Reason.items())


def test_a_call_a_stream_and_a_batch_give_what_evaluate_gives(serve, closing, tmp_path):
    model = random_model(0)
    model.save(tmp_path / "model.json")
    client, columns = closing(Client(serve(tmp_path).address)), random_instants(model, 20, np.random.default_rng(1))
    columns["TI-1"][::3], columns["TI-4"][::7] = np.nan, np.nan
    expected, batch, stream = evaluate(model, columns), client.evaluate_batch(columns), closing(client.stream())
    assert set(expected.qualities.tolist()) == set(Quality)
    for row in range(20):
        readings, wanted = {tag: column[row] for tag, column in columns.items()}, expected[row]
        for answer in (client.evaluate(readings), stream.step(readings), batch[row]):
            assert (answer.model, answer.version) == (model.name, 1)
            assert (answer.quality, answer.reason, answer.message) == (wanted.quality, wanted.reason, wanted.message)
            assert (answer.fallback, answer.active_constraints) == (wanted.fallback, wanted.active_constraints)
            assert answer.setpoints == pytest.approx(wanted.setpoints, abs=1e-6)
            assert answer.cvs == pytest.approx(wanted.cvs, abs=1e-6)
            assert (answer.estimated_loss or 0) == pytest.approx(wanted.estimated_loss or 0, rel=1e-4, abs=1e-6)


def test_quality_time_and_absence_cross_the_wire(client):
    def reason(reading, time=1e9):
        return client.evaluate(HEALTHY | {"T1": reading}, time=time).reason

    assert reason(None) == Reason.MISSING
    assert reason(0.0) == Reason.OUT_OF_RANGE  # zero is a value
    assert reason(Reading(104, Quality.BAD)) == Reason.BAD_QUALITY
    assert reason(Reading(104, source_time=1e9 - 59)) == Reason.NONE
    assert reason(Reading(104, source_time=1e9 - 61)) == reason(Reading(104, source_time=0)) == Reason.STALE
    assert reason(Reading(104, source_time=1e9), time=None) == Reason.STALE


def test_gaps_in_an_instant_never_shift_values_to_other_tags(channel):
    readings = [pb.Reading(tag=tag, value=value) for tag, value in HEALTHY.items()]
    readings[0].ClearField("value")
    instant = pb.Instant(readings=[*readings, pb.Reading(value=0.5)])  # as many tags as values
    answer = ControlServiceStub(channel).Evaluate(pb.EvaluateRequest(instant=instant)).evaluation
    assert (answer.quality, answer.reason) == (pb.QUALITY_BAD, pb.REASON_MISSING)


@pytest.mark.parametrize(("age", "stale"), [(0, False), (59.9, False), (60.1, True), (-60.1, True), (1e9 + 0.5, True)])
def test_one_old_reading_is_found_among_fresh_ones(client, age, stale):
    now = 1e9 + 0.5
    readings = {tag: Reading(value, source_time=now - age * (tag == "T1")) for tag, value in HEALTHY.items()}
    assert client.evaluate(readings, time=now).reason == (Reason.STALE if stale else Reason.NONE)


def test_repeated_readings_freeze_in_calls_and_in_streams(client, closing):
    stream = closing(client.stream())
    for step in (stream.step, client.evaluate):
        reasons = [step(HEALTHY, time=60.0 * minute).reason for minute in range(12)]
        assert reasons == [Reason.NONE] * 10 + [Reason.FROZEN] * 2


def test_the_verdict_and_the_operator_s_limits_cross_the_wire(client, closing):
    slow = {"S.A": HandleLimits(max_move=0.005)}
    for answer in (client.evaluate(HEALTHY, limits=slow), closing(client.stream()).step(HEALTHY, limits=slow)):
        assert answer.apply and answer.setpoints == pytest.approx({"S.A": 0.495, "S.B": 0.505})
    held = client.evaluate(HEALTHY, limits={"S.B": HandleLimits(manual=True)})
    assert (held.apply, held.hold, held.setpoints["S.B"]) == (False, "Every handle is held in manual.", 0.5)
    assert "no law for E1" in client.evaluate(HEALTHY, out_of_service="E1").hold
    assert client.evaluate(HEALTHY | {"T1": None}).suspects == ["T1"]
    assert client.evaluate_batch({tag: [x, 2 * x] for tag, x in HEALTHY.items()}).applies.tolist() == [True, False]
    with refused("INVALID_ARGUMENT", "INVALID_INPUT", "not a free handle"):
        client.evaluate(HEALTHY, limits={"S.C": HandleLimits()})


def test_frozen_readings_are_found_over_reopened_streams_and_for_each_plant_apart(client):
    for minute in range(11):
        with client.stream(plant="north") as stream:
            answer = stream.step(HEALTHY, time=60.0 * minute)
    assert (answer.reason, answer.apply) == (Reason.FROZEN, False)
    assert client.evaluate(HEALTHY, time=600.0, plant="south").apply


def test_a_batch_carries_qualities_and_source_times(channel):
    series = [pb.ReadingSeries(tag=tag, values=[value] * 3) for tag, value in HEALTHY.items()]
    series[0].qualities.extend([pb.QUALITY_GOOD, pb.QUALITY_BAD, pb.QUALITY_GOOD])
    series[0].source_times.extend([0, 1, -100])
    reply = ControlServiceStub(channel).EvaluateBatch(pb.EvaluateBatchRequest(readings=series, times=[0, 1, 2]))
    assert list(reply.reasons) == [pb.REASON_UNSPECIFIED, pb.REASON_BAD_QUALITY, pb.REASON_STALE]


def test_faulty_requests_get_canonical_codes(client):
    with refused("NOT_FOUND", "NOT_FOUND", "Did you mean 'balance'"):
        client.evaluate(HEALTHY, "balanse")
    with refused("NOT_FOUND", "NOT_FOUND", "no version 7"):
        client.evaluate(HEALTHY, version=7)
    with refused("INVALID_ARGUMENT", "INVALID_INPUT", "1 values of 'T2' for 2 instants"):
        client.evaluate_batch({"T1": [1, 2], "T2": [1]})
    with refused("NOT_FOUND", "NOT_FOUND"), client.stream("other") as stream:
        stream.step(HEALTHY)


def test_a_refusal_names_the_field_in_its_details(channel):
    with pytest.raises(grpc.RpcError) as caught:
        ControlServiceStub(channel).Evaluate(pb.EvaluateRequest(model="other"))
    details = error_details_pb2.BadRequest()
    assert rpc_status.from_call(caught.value).details[1].Unpack(details)
    assert details.field_violations[0].field == "model"


def test_requests_over_a_limit_are_refused(client):
    with refused("RESOURCE_EXHAUSTED", "OVER_LIMIT", "limit is 50,000"):
        client.evaluate_batch({"T1": np.zeros(50_001)})
    with refused("RESOURCE_EXHAUSTED", "OVER_LIMIT", "limit is 10,000"):
        client.evaluate({str(number): 1.0 for number in range(10_001)})
    with refused("RESOURCE_EXHAUSTED", "", "larger than max"):
        client.evaluate({"x" * 2**25: 1.0})
    assert client.evaluate(HEALTHY).quality is Quality.GOOD


def test_streams_cannot_crowd_out_single_calls(client, closing):
    streams = [closing(client.stream()) for _ in range(limits.CONTROL_STREAMS)]
    assert all(stream.step(HEALTHY).quality is Quality.GOOD for stream in streams)
    with refused("RESOURCE_EXHAUSTED", "BUSY"), client.stream() as extra:
        extra.step(HEALTHY)
    assert client.evaluate(HEALTHY).quality is Quality.GOOD


def test_health_and_reflection_are_standard(channel):
    for service in ("", "hensoc.v1.ControlService"):
        reply = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(service=service))
        assert reply.status == health_pb2.HealthCheckResponse.SERVING
    mirror = ProtoReflectionDescriptorDatabase(channel)
    expected = {f"hensoc.v1.{name}Service" for name in ("Control", "Simulation", "Campaign", "Model", "Supervisor")}
    assert expected <= set(mirror.get_services())
    assert mirror.FindFileContainingSymbol("hensoc.v1.Reading").name == "hensoc/v1/control.proto"


def test_metrics_count_answers_and_calls(serve, model_file, closing):
    server = serve(model_file(), metrics_port=0)
    client = closing(Client(server.address))
    for readings in (HEALTHY | {"T1": None}, HEALTHY, HEALTHY):
        client.evaluate(readings)
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:{server.metrics_port}/metrics") as page:
        families = list(text_string_to_metric_families(page.read().decode()))
    found = {(x.name, *sorted(x.labels.values())): x.value for family in families for x in family.samples}
    assert found["hensoc_evaluations_total", "balance", "good", "none"] == 2
    assert found["hensoc_evaluations_total", "bad", "balance", "missing"] == 1
    assert found["hensoc_calls_total", "ControlService/Evaluate", "OK"] == 3
    assert found["hensoc_estimated_loss", "balance"] == pytest.approx(0.04**2)
    assert found["hensoc_active_version", "balance"] == 1
