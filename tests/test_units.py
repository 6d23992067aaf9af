import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hensoc import units
from hensoc.errors import InputError


@pytest.mark.parametrize(
    ("text", "wanted", "expected"),
    [
        ("212 degF", units.TEMPERATURE, 100),
        ("212°F", units.TEMPERATURE, 100),
        ("373.15 K", units.TEMPERATURE, 100),
        ("−40 deg F", units.TEMPERATURE, -40),
        ("9 degF", units.DIFFERENCE, 5),
        ("1.4e6 kJ/h/K", units.CAPACITY_RATE, 1.4e6 / 3600),
        ("1 Btu/h/°F", units.CAPACITY_RATE, 1.05505585262 * 1.8 / 3600),
        ("2 MW", units.POWER, 2000),
        ("1 MMBtu/hr", units.POWER, 293.07107),
        ("1 Gcal/h", units.POWER, 1163),
        ("3600 kBtu/h", units.POWER, 1055.056),
        ("3.6 short_ton/h", units.MASS_FLOW, 0.90718474),
        ("36 t/h", units.MASS_FLOW, 10),
        ("1 kcal/kg C", units.SPECIFIC_HEAT, 4.1868),
        ("500 W/m2K", units.FILM_COEFFICIENT, 0.5),
        ("2 barg", units.PRESSURE, 3.01325),
        ("100 ft²", units.AREA, 9.290304),
        ("35 %", units.FRACTION, 0.35),
        ("35 PCT", units.FRACTION, 0.35),
        ("100 DEG_C", units.TEMPERATURE, 100),
        ("212 DEGF", units.TEMPERATURE, 100),
        ("671.67 degR", units.TEMPERATURE, 100),
        ("36 T/H", units.MASS_FLOW, 10),
        ("36 tph", units.MASS_FLOW, 10),
        ("864 TPD", units.MASS_FLOW, 10),
        ("3.6 KLB/HR", units.MASS_FLOW, 0.45359237),
        ("3.6 kpph", units.MASS_FLOW, 0.45359237),
        ("3600 KG/HR", units.MASS_FLOW, 1),
        ("1 MMkcal/h", units.POWER, 1163),
        ("1 MM Btu/hr", units.POWER, 293.07107),
        ("2 MWth", units.POWER, 2000),
        ("3.6 MJ/H", units.POWER, 1),
        ("1 BTU/HR-FT2-F", units.FILM_COEFFICIENT, 5.678263e-3),
        ("1000 kcal/m2hC", units.FILM_COEFFICIENT, 1.163),
        ("2 KJ/KGK", units.SPECIFIC_HEAT, 2),
        ("100 PSIG", units.PRESSURE, 7.908007),
        ("100 psia", units.PRESSURE, 6.894757),
        ("2 BARG", units.PRESSURE, 3.01325),
        ("2 bar(a)", units.PRESSURE, 2),
        ("1 kg/cm2g", units.PRESSURE, 1.993915),
        ("1 kg/cm²", units.PRESSURE, 0.980665),
        ("100 kPag", units.PRESSURE, 2.01325),
        ("1 MPA", units.PRESSURE, 10),
        ("500 MBAR", units.PRESSURE, 0.5),
        ("1000 mmH2O", units.PRESSURE, 0.0980665),
        ("3.01325 bar", "barg", 2),
        ("24 bbl/d", units.VOLUME_FLOW, 0.158987295),
        ("24 BPD", units.VOLUME_FLOW, 0.158987295),
        ("24 kbpd", units.VOLUME_FLOW, 158.987295),
        ("1 GPM", units.VOLUME_FLOW, 0.22712471),
        ("5 M3/HR", units.VOLUME_FLOW, 5),
        ("1 L/S", units.VOLUME_FLOW, 3.6),
        ("1 lb/ft3", units.DENSITY, 16.018463),
        ("0.85 g/cm3", units.DENSITY, 850),
        ("2 days", units.DURATION, 48),
        ("1 month", units.DURATION, 730),
        ("1 year", units.DURATION, 8760),
        ("1 m2 K/W/h", units.FOULING_RATE, 8.76e6),
        ("1 h ft2 F/Btu", units.FOULING_RESISTANCE, 176.11018),
    ],
)
def test_quantities_as_engineers_write_them(text, wanted, expected):
    assert units.parse_quantity(text, wanted) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text", ["", "kW", "5 kg", "1,000 kW", "1.000,5 kW", "1 kW^9^9^9", "1 (kW", "1e999 kW", "5 %dB"]
)
def test_what_is_not_one_clear_power_is_refused(text):
    with pytest.raises(InputError):
        units.parse_quantity(text, units.POWER)


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*"()/*^-. 29°%", "kW", "K", "degF", "h", "barg", "dB", "m"]), max_size=6))
def test_any_unit_gives_a_number_or_a_message(parts):
    try:
        assert abs(units.parse_quantity("5 " + "".join(parts), units.POWER)) < 1e300
    except InputError as error:
        assert "'" in str(error)


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("1 MBtu/hr", units.POWER),
        ("1 Mlb/h", units.MASS_FLOW),
        ("1 mt/h", units.MASS_FLOW),
        ("1 ton/h", units.MASS_FLOW),
        ("1 mJ/h", units.POWER),
        ("1 mW", units.POWER),
        ("1 mcal/h", units.POWER),
        ("1 mPa", units.PRESSURE),
        ("1 MBPD", units.VOLUME_FLOW),
        ("1 nm3/h", units.VOLUME_FLOW),
        ("1 km³/h", units.VOLUME_FLOW),
    ],
)
def test_a_unit_with_two_meanings_is_refused(text, wanted):
    with pytest.raises(InputError, match="two ways"):
        units.parse_quantity(text, wanted)


def test_a_broken_unit_library_does_not_pass_for_bad_input(monkeypatch):
    def broken():
        raise TypeError("cannot inherit frozen dataclass from a non-frozen one")

    monkeypatch.setattr(units, "_registry", broken)
    with pytest.raises(TypeError):
        units.conversion("hW", units.POWER)


def test_a_density_converts_between_volume_and_mass():
    barrel = 0.158987294928  # m³
    assert units.parse_quantity("86400 BPD", units.MASS_FLOW, density=850) == pytest.approx(850 * barrel)
    assert units.parse_quantity("180 T/H", units.VOLUME_FLOW, density=800) == pytest.approx(225)
    with pytest.raises(InputError, match="without the stream's density"):
        units.parse_quantity("10 GPM", units.MASS_FLOW)
