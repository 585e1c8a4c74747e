from pathlib import Path

import astropy.units as u
import pytest

import spectral_decomp as sd

TYPED = """# Réglages
[DEFAULT]
snr = 4.  # stricter
max_fwhm = None
refit_broad = False
mask_out_ranges = [(0, 10),
    (50, 60)]
vel_unit = u.m / u.s
[training]
rchi2_limit = 2.5
[spatial fitting]
rchi2_limit = 3
use_all_neighors = True
"""
MEANT = sd.Settings(
    snr=4,
    refit_broad=False,
    mask_out_ranges=[(0, 10), (50, 60)],
    vel_unit="m/s",
    training_rchi2_limit=2.5,
    rchi2_limit=3,
    use_all_neighbors=True,
)


def read(content):
    Path("settings.ini").write_bytes(content if isinstance(content, bytes) else content.encode())
    return sd.Settings.read("settings.ini")


@pytest.mark.parametrize(
    "content",
    [
        *(
            TYPED.encode(encoding)
            for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        *(
            TYPED.replace(*change)
            for change in [
                ("\n", "\r\n"),
                ("\n", "\r"),
                (" = ", ":"),
                (" = ", "\u00a0=\t"),
                ("#", ";"),
                ("2.5", '"2.5"'),
                ("\n", "\n   "),
                ("[DEFAULT]", ""),
            ]
        ),
        TYPED.lower(),
        TYPED.replace("snr", "SNR").replace("[training]", "[ Training ]").replace("False", "FALSE"),
    ],
)
def test_files_as_people_save_them(content):
    assert read(content) == MEANT


def test_written_settings_come_back():
    settings = MEANT.replace(
        preset="hi",
        max_fwhm=3 * u.km / u.s,
        mask_out_ranges=[(-5, 2) * u.km / u.s],
        average_rms=20 * u.mJy / u.beam,
        false_alarm=1e-5,
    )
    settings.write("mine.ini")
    assert sd.Settings.read("mine.ini") == settings
    with pytest.raises(FileExistsError):
        settings.write("mine.ini")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("signifcance = 4", "line 1.*Did you mean 'significance'"),
        ("[spatial fiting]", "Did you mean 'spatial fitting'"),
        ("snr = 3,5", "snr=.*positive number"),
        ("snr = __import__('os').getpid()", "positive number"),
        ("snr = 3\nsnr = 4", "set twice"),
        ("just words", "not 'keyword = value'"),
        ("mask_out_ranges = [(1, 2)", "never closed"),
        ("#" * 1_000_001, "over the limit"),
        (b"\x89PNG\x00\x00", "not a text file"),
    ],
    ids=lambda item: str(item)[:20],
)
def test_bad_files_name_the_cause(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_keywords_without_meaning_and_conflicts_are_reported():
    with pytest.warns(sd.SpectralDecompWarning, match="no meaning here.*gausspy_pickle"):
        assert read("gausspy_pickle = True\nimprove_fitting = False") == sd.Settings(method="gausspy")
    with pytest.warns(sd.SpectralDecompWarning, match="differs between sections"):
        assert read("[training]\nsnr_thresh = 2\n[decomposition]\nsnr_thresh = 4").snr_thresh == 4


def test_a_preset_gives_way_to_keywords():
    assert not sd.Settings(preset="optically_thick").refit_broad
    assert sd.Settings(preset="hi", refit_broad=True).refit_broad
    assert sd.Settings(preset="hi").replace(preset="co") == sd.Settings()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"alhpa1": 2}, "Did you mean 'alpha1'"),
        ({"wokers": 2}, "Did you mean 'workers'"),
        ({"method": "gausspyplus"}, "Did you mean 'gausspy"),
        ({"snr": -1}, "snr=-1 is not allowed"),
        ({"snr": None}, "snr=None is not allowed"),
        ({"max_ncomps": 1.5}, "whole number"),
        ({"min_fwhm": 5, "max_fwhm": 4}, "less than max_fwhm"),
        ({"max_fwhm": 3 * u.K}, "max_fwhm=3.0 K"),
        ({"mask_out_ranges": [(300, 400)]}, "outside the band"),
        ({"mask_out_ranges": [(0, 256)]}, "leaves fewer"),
        ({"workers": 0}, "workers=0"),
        ({"scheduler": "thread"}, "Did you mean 'threads'"),
        ({"fitter": "lm"}, "not one of"),
        ({"settings": "file.ini"}, "Settings.read"),
        ({"phases": (1,)}, "does not apply"),
    ],
)
def test_bad_keywords_raise_at_once(cube, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cube.gpp.decompose(**keywords)


@pytest.mark.parametrize("keywords", [{"p_limit": 0.1}, {"method": "gausspy+", "false_alarm": 0.1}])
def test_a_setting_without_effect_is_named(cube, keywords):
    with pytest.warns(sd.SpectralDecompWarning, match=f"no effect on the fit: {list(keywords)[-1]}"):
        cube.gpp.noise(**keywords)


@pytest.mark.parametrize("name", ["[13C II", "a] [b [c", "it's \"[mine"])
def test_a_lines_name_comes_back_whatever_it_holds(name):
    settings = sd.Settings(line=sd.HyperfineLine(offsets=[0, 5] * u.km / u.s, strengths=[2, 1], name=name))
    settings.write("mine.ini")
    assert sd.Settings.read("mine.ini") == settings


def test_a_range_without_a_unit_comes_back():
    settings = sd.Settings(mask_out_ranges=[(-20 * u.one, 1.5e-7 * u.one)])
    settings.write("mine.ini")
    assert sd.Settings.read("mine.ini") == settings
