"""What the user has said about the noise: all of it, some of it, or nothing."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from icrestore.engine.noise import NOISES, Noise
from icrestore.errors import SettingError
from icrestore.options import choose, flag, positive

NoiseLike = Noise | str | Mapping[str, Any] | None


def parameters_of(name: str) -> list[str]:
    return [field.name for field in dataclasses.fields(NOISES[name])]


@dataclasses.dataclass(frozen=True)
class KnownNoise:
    name: str | None
    parameters: dict[str, float]

    @classmethod
    def of(
        cls,
        noise: NoiseLike,
        gain: float | None = None,
        read_noise: float | None = None,
        full_scale: float = 1.0,
    ) -> "KnownNoise":
        """From a model, a family's name, or a mapping of `name` and any of its parameters."""
        if isinstance(noise, Noise):
            noise = {"name": noise.name, **vars(noise)}
        given: dict[str, Any] = dict({"name": noise} if isinstance(noise, str) else noise or {})
        given = {key: value for key, value in given.items() if value is not None}
        name = given.pop("name", None)
        choose("noise", name, (None, *NOISES))
        positive("gain", gain, 1e30)
        if read_noise is not None and gain is None:
            raise SettingError("--read-noise is in electrons, so it needs --gain as well")
        if gain is not None:
            camera = {"sigma_p": gain * full_scale}
            if read_noise is not None:
                positive("read_noise", read_noise or None)
                camera["sigma_g"] = 255 * read_noise / camera["sigma_p"]
            if camera.keys() & given.keys() or name not in (None, "pg"):
                raise SettingError("give the noise either as --gain and --read-noise or as sigmas")
            given |= camera
        fitting = [n for n in NOISES if name in (None, n) and given.keys() <= {*parameters_of(n)}]
        if not fitting:
            flags = " and ".join(flag(key) for key in given)
            wanted = ", ".join(f"{n} takes {' '.join(map(flag, parameters_of(n)))}" for n in NOISES)
            raise SettingError(f"{flags} cannot describe {name or 'one kind of'} noise: {wanted}")
        NOISES[fitting[0]](**(dict.fromkeys(parameters_of(fitting[0]), 1.0) | given))  # validates
        return cls(fitting[0] if len(fitting) == 1 else None, given)

    @property
    def model(self) -> Noise | None:
        """The noise, if nothing about it is left to estimate."""
        if self.name and len(self.parameters) == len(parameters_of(self.name)):
            return NOISES[self.name](**self.parameters)
        return None

    def require(self) -> Noise:
        if (model := self.model) is None:
            wanted = " ".join(f"{flag(key)} N" for key in parameters_of(self.name or "pg"))
            raise SettingError(
                f"give the noise in full, as in --noise {self.name or 'pg'} {wanted}"
            )
        return model

    def over(self, recorded: "KnownNoise") -> "KnownNoise":
        """These settings, with a record's for whatever they leave open."""
        name = self.name or recorded.name
        kept = recorded.parameters if name == recorded.name else {}
        return KnownNoise(name, kept | self.parameters)
