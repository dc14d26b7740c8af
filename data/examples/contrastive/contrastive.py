"""A small fingerprinter that learns from your own music. It needs PyTorch: pip install '.[torch]'.

It follows Chang et al., "Neural Audio Fingerprint for High-specific Audio Retrieval based on Contrastive Learning":
a second of audio and a shifted, distorted copy of it should be nearer to each other than to anything else in a batch.
"""

import argparse
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import imageio_ffmpeg
import numpy as np
import soundfile
import torch
from torch import Tensor, nn

import afbench

WEIGHTS = Path(__file__).with_name("weights.pt")
RATE, HOP, DIMENSIONS = 8000, 4000, 128  # a row stands for a second, and there is one every half second
FRAME, STEP, BANDS = 1024, 256, 128  # a second is 32 frames of these mel bands
EXCERPT = 16384  # samples for a training pair: the copy's second comes last, after the sound that echoes into it
STEPS, BATCH, LEARNING_RATE, TEMPERATURE = 3000, 64, 2e-3, 0.05
MOST_TRACKS, MOST_SECONDS = 500, 4 * 3600  # of music in memory, which is 460 MB

EDGES = 700 * (np.geomspace(1 + 150 / 700, 1 + 3900 / 700, BANDS + 2) - 1)
HERTZ = np.fft.rfftfreq(FRAME, 1 / RATE)
MEL = torch.tensor(np.array([np.interp(HERTZ, EDGES[band : band + 3], [0, 1, 0]) for band in range(BANDS)])).float()


def network() -> nn.Module:
    """Each layer halves time, and the first two halve frequency too: from 128 bands by 32 frames to 32 by 2."""
    layers = []
    for depth, (inputs, outputs) in enumerate(pairwise([1, 16, 32, 64, 64])):
        convolution = nn.Conv2d(inputs, outputs, 3, stride=(2 if depth < 2 else 1, 2), padding=1, bias=False)
        layers += [convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True)]
    head = [nn.Flatten(), nn.Linear(64 * 32 * 2, DIMENSIONS), nn.BatchNorm1d(DIMENSIONS, affine=False)]
    return nn.Sequential(*layers, *head).to(memory_format=torch.channels_last)  # the faster layout on a CPU


def fingerprints(model: nn.Module, seconds: Tensor) -> Tensor:
    """A row of length 1 for each second of samples, whatever its volume."""
    spectrum = torch.stft(seconds, FRAME, STEP, window=torch.hann_window(FRAME), return_complex=True)
    energy = MEL @ (spectrum.real**2 + spectrum.imag**2)
    log_mel = torch.log(energy / (energy.mean(dim=(1, 2), keepdim=True) + 1e-12) + 1e-3)
    return nn.functional.normalize(model(log_mel[:, None] - log_mel.mean(dim=(1, 2))[:, None, None, None]))


def read_music(folder: Path, rng: np.random.Generator) -> list[np.ndarray]:
    """Mono samples of each track. Of a large collection, a random part of each of some tracks."""
    tracks = afbench.list_tracks(folder).query("track_duration >= 5")
    if tracks.empty:
        sys.exit(f"No track in {folder} lasts 5 s; train on longer ones.")
    tracks = tracks.sample(min(len(tracks), MOST_TRACKS), random_state=rng)
    share, music = MOST_SECONDS / len(tracks), []
    for file, duration in zip(tracks["track_file"], tracks["track_duration"], strict=True):
        part = ["-ss", f"{rng.uniform(0, max(duration - share, 0)):.3f}", "-t", f"{share:.3f}", "-i", file]
        command = [imageio_ffmpeg.get_ffmpeg_exe(), "-nostdin", "-v", "fatal", *part, "-ac", "1", "-ar", str(RATE)]
        music.append(np.frombuffer(subprocess.check_output([*command, "-f", "f32le", "-"]), np.float32))
    return music


def excerpts(music: list[np.ndarray], rng: np.random.Generator) -> Tensor:
    """A batch from random places. Each is played at a random speed, so that a little music gives many keys."""
    batch = np.empty((BATCH, EXCERPT), np.float32)
    for row, track in enumerate(rng.integers(len(music), size=BATCH)):
        length = int(EXCERPT * rng.uniform(0.75, 1.3))
        start = rng.integers(len(music[track]) - length)
        source = torch.tensor(music[track][start : start + length])
        batch[row] = nn.functional.interpolate(source[None, None], EXCERPT, mode="linear").numpy()
    return torch.from_numpy(batch)


def uniform(low: float, high: float) -> Tensor:
    return torch.empty(BATCH, 1).uniform_(low, high)


def unit(sounds: Tensor) -> Tensor:
    return nn.functional.normalize(sounds)


def curves(decibels: float, points: int, length: int) -> Tensor:
    """Gains that wander at random, by about so many decibels."""
    gains = 10 ** (torch.randn(BATCH, 1, points) * decibels / 20)
    return nn.functional.interpolate(gains, length, mode="linear")[:, 0]


def distort(clean: Tensor) -> Tensor:
    """Noise at 0 to 10 dB, then a room, then a microphone."""
    hertz, time = torch.fft.rfftfreq(EXCERPT, 1 / RATE).clamp(min=50), torch.arange(RATE) / RATE
    colour = hertz ** uniform(-1, 0) * curves(6, 24, len(hertz))
    noise = torch.fft.irfft(torch.randn(BATCH, len(hertz), dtype=torch.cfloat) * colour) * curves(4, 16, EXCERPT)
    noisy = unit(clean) + unit(noise) * 10 ** (-uniform(0, 10) / 20)

    echoes = torch.randn(BATCH, RATE) * torch.exp(np.log(1e-3) * time / uniform(0.2, 1))  # 60 dB down in 0.2 to 1 s
    room = unit(echoes)
    room[:, :1] = 10 ** (uniform(-9, 9) / 20)  # the direct sound, which from afar is weaker than its echoes
    band = torch.rsqrt((1 + (uniform(80, 400) / hertz) ** 4) * (1 + (hertz / uniform(3000, 12_000)) ** 4))
    microphone = band * curves(4, 12, len(hertz))
    # The echoes of the excerpt's end wrap round into its first second, which is not used.
    return torch.fft.irfft(torch.fft.rfft(noisy) * torch.fft.rfft(room, EXCERPT) * microphone)


def contrastive_loss(model: nn.Module, clean: Tensor) -> Tensor:
    """NT-Xent: each row must pick its partner from all the others. They lie up to half a hop apart, as in a search."""
    start = EXCERPT - RATE - HOP // 2
    shifts = torch.randint(-HOP // 2, HOP // 2 + 1, (BATCH,))
    originals = clean.unfold(1, RATE, 1)[torch.arange(BATCH), start + shifts]
    rows = fingerprints(model, torch.cat([originals, distort(clean)[:, start : start + RATE]]))
    similarity = (rows @ rows.T / TEMPERATURE).fill_diagonal_(-torch.inf)
    return nn.functional.cross_entropy(similarity, torch.arange(2 * BATCH).roll(BATCH))


def load(model: nn.Module) -> int:
    """Gives the model the saved weights, and returns how many steps they have had."""
    saved = torch.load(WEIGHTS, weights_only=True)
    model.load_state_dict(saved["model"])
    return saved["steps"]


def train(folder: Path, steps: int, seed: int) -> None:
    torch.manual_seed(seed)
    model = network()
    done = load(model) if WEIGHTS.exists() else 0
    rng = np.random.default_rng([seed, done])  # so that training longer sees new batches
    torch.manual_seed(rng.integers(2**32))
    music = read_music(folder, rng)
    print(f"Training from step {done} on {sum(map(len, music)) / RATE / 60:.0f} minutes of {len(music)} tracks.")
    optimiser, losses = torch.optim.AdamW(model.parameters(), weight_decay=0.05), []
    for step in range(1, steps + 1):
        optimiser.param_groups[0]["lr"] = LEARNING_RATE * min(step / 20, 1 - (step - 1) / steps)  # up, then down
        loss = contrastive_loss(model, excerpts(music, rng))
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
        if step % 100 == 0 or step == steps:
            torch.save({"model": model.state_dict(), "steps": done + step}, partial := WEIGHTS.with_suffix(".partial"))
            partial.replace(WEIGHTS)
            print(f"Step {done + step} of {done + steps}: loss {np.mean(losses[-100:]):.3f}", flush=True)
    print(f"The weights are in {WEIGHTS}. Run this again to train longer, or delete them to start afresh.")


def embed(model: nn.Module, samples: np.ndarray) -> np.ndarray:
    """From mono samples at `RATE`, a row for each second of audio, every half second."""
    if len(samples) < RATE:
        return np.zeros((0, DIMENSIONS), np.float32)
    with torch.inference_mode():
        batches = torch.from_numpy(samples).unfold(0, RATE, HOP).split(BATCH)
        return torch.cat([fingerprints(model, batch) for batch in batches]).numpy()


def embed_files(listing: Path, folder: Path) -> None:
    if not WEIGHTS.exists():
        sys.exit(f"There are no weights yet; train first: python {Path(__file__).resolve()} train MUSIC")
    torch.set_num_threads(1)  # on a busy machine, threads that wait for each other can take six times the CPU
    load(model := network().eval())
    folder.mkdir(exist_ok=True)
    for path in filter(None, listing.read_text(encoding="utf-8").split("\n")):
        np.save(folder / f"{Path(path).stem}.npy", embed(model, soundfile.read(path, dtype="float32")[0]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    training = commands.add_parser("train", help="train, or carry on from the saved weights")
    training.add_argument("music", type=Path, help="a folder of tracks that your benchmark does not use")
    training.add_argument("--steps", type=int, default=STEPS, help="how many more to take (default: %(default)s)")
    training.add_argument("--seed", type=int, default=0)
    embedding = commands.add_parser("embed", help="write ID.npy in a folder for each WAV in a list")
    embedding.add_argument("list", type=Path)
    embedding.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    if arguments.command == "embed":
        embed_files(arguments.list, arguments.folder)
    elif arguments.steps < 1 or arguments.seed < 0:
        training.error("--steps must be 1 or more, and --seed 0 or more")
    else:
        try:
            train(arguments.music, arguments.steps, arguments.seed)
        except afbench.AfbenchError as error:
            sys.exit(str(error))
