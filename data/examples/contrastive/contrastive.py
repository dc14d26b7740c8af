"""An example matcher that learns audio embeddings from your own music. It needs the packages in requirements.txt.

The method follows Chang et al., "Neural Audio Fingerprint for High-specific Audio Retrieval based on Contrastive
Learning". A small convolutional network maps each second of audio to a vector. It is trained so that a segment and a
shifted, distorted copy of that segment get similar vectors, while different segments get dissimilar ones.

Run the "train" command first. afbench then runs the "embed" command, as described in contrastive.toml, and searches the
embeddings. The script does not import afbench, so it can have a virtual environment of its own (see isolated.toml).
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

WEIGHTS = Path(__file__).with_name("weights.pt")

RATE = 8000  # This is the sample rate in Hz, and so also the number of samples that one embedding describes.
HOP = 4000  # Consecutive embeddings are this many samples (half a second) apart.
DIMENSIONS = 128

# The network's input is a mel spectrogram of one second, which has 128 bands and 32 frames.
FFT_SIZE, FFT_HOP, BANDS = 1024, 256, 128

# A training pair consists of a clean segment and its distorted copy. Both are cut from near the end of an excerpt of
# this many samples, so that the distorted copy contains the reverberation of the audio before it.
EXCERPT = 16384
STEPS = 3000
BATCH = 64
LEARNING_RATE = 2e-3
TEMPERATURE = 0.05

# At most this much music is loaded for training. Four hours take 460 MB of memory.
MOST_TRACKS, MOST_SECONDS = 500, 4 * 3600
NOT_AUDIO = {".csv", ".cue", ".jpeg", ".jpg", ".json", ".log", ".m3u", ".md", ".pdf", ".png", ".txt"}


def mel_filters() -> Tensor:
    """Return triangular mel filters from 150 Hz to 3,900 Hz, as a matrix of shape (bands, FFT bins)."""
    edges = 700 * (np.geomspace(1 + 150 / 700, 1 + 3900 / 700, BANDS + 2) - 1)
    bin_frequencies = np.fft.rfftfreq(FFT_SIZE, 1 / RATE)
    filters = [np.interp(bin_frequencies, edges[band : band + 3], [0, 1, 0]) for band in range(BANDS)]
    return torch.tensor(np.array(filters)).float()


MEL = mel_filters()


def network() -> nn.Module:
    """Build the untrained network, which has four convolutional layers and a linear projection.

    Every convolution halves the time axis, and the first two also halve the frequency axis. The input of 128 bands by
    32 frames is thus reduced to 32 by 2.
    """
    layers = []
    for depth, (inputs, outputs) in enumerate(pairwise([1, 16, 32, 64, 64])):
        convolution = nn.Conv2d(inputs, outputs, 3, stride=(2 if depth < 2 else 1, 2), padding=1, bias=False)
        layers += [convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True)]
    head = [nn.Flatten(), nn.Linear(64 * 32 * 2, DIMENSIONS), nn.BatchNorm1d(DIMENSIONS, affine=False)]
    # The channels-last memory layout is faster on a CPU.
    return nn.Sequential(*layers, *head).to(memory_format=torch.channels_last)


def fingerprints(model: nn.Module, segments: Tensor) -> Tensor:
    """Embed a batch of one-second segments as unit vectors. The result does not depend on a segment's loudness."""
    spectrum = torch.stft(segments, FFT_SIZE, FFT_HOP, window=torch.hann_window(FFT_SIZE), return_complex=True)
    energy = MEL @ (spectrum.real**2 + spectrum.imag**2)
    log_mel = torch.log(energy / (energy.mean(dim=(1, 2), keepdim=True) + 1e-12) + 1e-3)
    centred = log_mel - log_mel.mean(dim=(1, 2), keepdim=True)
    return nn.functional.normalize(model(centred[:, None]))  # The added axis is the network's single input channel.


def read_music(folder: Path, rng: np.random.Generator) -> list[np.ndarray]:
    """Decode the tracks in `folder` to mono samples.

    To limit memory use, a large collection is reduced to a random subset of its tracks, and a long track to a random
    part.
    """
    paths = sorted(folder.rglob("*")) if folder.is_dir() else [folder]
    files = [path for path in paths if path.is_file() and path.suffix.lower() not in NOT_AUDIO]
    chosen = rng.permutation(len(files))[:MOST_TRACKS]
    music = []
    for number in chosen:
        ffmpeg = [imageio_ffmpeg.get_ffmpeg_exe(), "-nostdin", "-v", "fatal", "-i", files[number].absolute()]
        decoded = subprocess.run(
            [*ffmpeg, "-vn", "-ac", "1", "-ar", str(RATE), "-f", "f32le", "-"], stdout=subprocess.PIPE
        )
        samples = np.frombuffer(decoded.stdout, np.float32)
        if decoded.returncode:
            print(f"Skipping {files[number]}, which cannot be decoded.", file=sys.stderr)
        elif len(samples) >= 5 * RATE:
            length = min(len(samples), MOST_SECONDS * RATE // len(chosen))
            start = rng.integers(len(samples) - length + 1)
            music.append(samples[start : start + length].copy())
    if not music:
        sys.exit(f"{folder} has no audio file of 5 s or more; pass a folder of music.")
    return music


def sample_excerpts(music: list[np.ndarray], rng: np.random.Generator) -> Tensor:
    """Sample a batch of excerpts from random positions in the music.

    Each excerpt is played at a random speed. This also shifts its pitch, so a small collection covers many keys.
    """
    batch = np.empty((BATCH, EXCERPT), np.float32)
    for row, track in enumerate(rng.integers(len(music), size=BATCH)):
        length = int(EXCERPT * rng.uniform(0.75, 1.3))
        start = rng.integers(len(music[track]) - length)
        source = torch.tensor(music[track][start : start + length])
        batch[row] = nn.functional.interpolate(source[None, None], EXCERPT, mode="linear").numpy()
    return torch.from_numpy(batch)


def uniform(low: float, high: float) -> Tensor:
    """Sample a column of uniform random numbers, with one number for each excerpt of a batch."""
    return torch.empty(BATCH, 1).uniform_(low, high)


def unit_energy(sounds: Tensor) -> Tensor:
    """Scale each sound of a batch so that its total energy is 1."""
    return nn.functional.normalize(sounds)


def gain_curves(decibels: float, points: int, length: int) -> Tensor:
    """Sample one random gain curve of `length` values for each excerpt of a batch.

    A curve interpolates linearly between `points` random gains, whose standard deviation is `decibels`.
    """
    gains = 10 ** (torch.randn(BATCH, 1, points) * decibels / 20)
    return nn.functional.interpolate(gains, length, mode="linear")[:, 0]


def distort(clean: Tensor) -> Tensor:
    """Simulate a recording of each excerpt, by adding noise, room reverberation and a microphone's response."""
    frequencies = torch.fft.rfftfreq(EXCERPT, 1 / RATE).clamp(min=50)

    # Add noise with a random spectrum and a varying loudness, at a signal-to-noise ratio of 0 to 10 dB.
    noise_colour = frequencies ** uniform(-1, 0) * gain_curves(6, 24, len(frequencies))
    noise_spectrum = torch.randn(BATCH, len(frequencies), dtype=torch.cfloat) * noise_colour
    noise = torch.fft.irfft(noise_spectrum) * gain_curves(4, 16, EXCERPT)
    noisy = unit_energy(clean) + unit_energy(noise) * 10 ** (-uniform(0, 10) / 20)

    # The room's impulse response is noise that decays by 60 dB in 0.2 to 1 s. Its first sample is the direct sound,
    # which can be weaker than the reverberation, as it is for a distant source.
    time = torch.arange(RATE) / RATE
    reverberation = torch.randn(BATCH, RATE) * torch.exp(np.log(1e-3) * time / uniform(0.2, 1))
    room = unit_energy(reverberation)
    room[:, :1] = 10 ** (uniform(-9, 9) / 20)

    # The microphone is a band-pass filter with random cut-off frequencies and an uneven response.
    low_cutoff, high_cutoff = uniform(80, 400), uniform(3000, 12_000)
    band_pass = torch.rsqrt((1 + (low_cutoff / frequencies) ** 4) * (1 + (frequencies / high_cutoff) ** 4))
    microphone = band_pass * gain_curves(4, 12, len(frequencies))

    # This convolution is circular, so the reverberation of the excerpt's end wraps around to its beginning. That does
    # no harm, because the beginning is not used for training.
    return torch.fft.irfft(torch.fft.rfft(noisy) * torch.fft.rfft(room, EXCERPT) * microphone)


def contrastive_loss(model: nn.Module, clean: Tensor) -> Tensor:
    """Compute the NT-Xent loss (normalised temperature-scaled cross-entropy) for a batch of excerpts.

    Each excerpt gives a pair of one-second segments, one clean and one distorted. The loss is low if every segment is
    more similar to its partner than to all the other segments. The two partners are up to half a hop apart, just as a
    query's frames are not aligned with a reference's frames in a real search.
    """
    start = EXCERPT - RATE - HOP // 2
    shifts = torch.randint(-HOP // 2, HOP // 2 + 1, (BATCH,))
    originals = clean.unfold(1, RATE, 1)[torch.arange(BATCH), start + shifts]
    distorted = distort(clean)[:, start : start + RATE]
    embeddings = fingerprints(model, torch.cat([originals, distorted]))
    similarity = (embeddings @ embeddings.T / TEMPERATURE).fill_diagonal_(-torch.inf)
    partners = torch.arange(2 * BATCH).roll(BATCH)
    return nn.functional.cross_entropy(similarity, partners)


def load_weights(model: nn.Module) -> int:
    """Load the saved weights into `model`, and return the number of steps for which they have been trained."""
    saved = torch.load(WEIGHTS, weights_only=True)
    model.load_state_dict(saved["model"])
    return saved["steps"]


def train(folder: Path, steps: int, seed: int) -> None:
    """Train the network for `steps` more steps on the music in `folder`, saving the weights every 100 steps."""
    torch.manual_seed(seed)
    model = network()
    earlier_steps = load_weights(model) if WEIGHTS.exists() else 0
    # The seed includes the number of earlier steps, so that continued training does not repeat the same batches.
    rng = np.random.default_rng([seed, earlier_steps])
    torch.manual_seed(rng.integers(2**32))
    music = read_music(folder, rng)
    print(
        f"Training from step {earlier_steps} on {sum(map(len, music)) / RATE / 60:.0f} minutes of {len(music)} tracks."
    )
    optimiser = torch.optim.AdamW(model.parameters(), weight_decay=0.05)
    losses = []
    for step in range(1, steps + 1):
        # The learning rate rises during the first 20 steps, and then falls linearly towards zero.
        optimiser.param_groups[0]["lr"] = LEARNING_RATE * min(step / 20, 1 - (step - 1) / steps)
        loss = contrastive_loss(model, sample_excerpts(music, rng))
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
        if step % 100 == 0 or step == steps:
            # Write to a temporary file first, so that an interruption cannot corrupt the saved weights.
            temporary_file = WEIGHTS.with_suffix(".partial")
            torch.save({"model": model.state_dict(), "steps": earlier_steps + step}, temporary_file)
            temporary_file.replace(WEIGHTS)
            print(
                f"Step {earlier_steps + step} of {earlier_steps + steps}: loss {np.mean(losses[-100:]):.3f}", flush=True
            )
    print(f"The weights are in {WEIGHTS}. Run this again to train longer, or delete them to start afresh.")


def embed(model: nn.Module, samples: np.ndarray) -> np.ndarray:
    """Turn mono samples at `RATE` into embeddings. Each row describes one second, and rows are half a second apart."""
    if len(samples) < RATE:
        return np.zeros((0, DIMENSIONS), np.float32)
    with torch.inference_mode():
        batches = torch.from_numpy(samples).unfold(0, RATE, HOP).split(BATCH)
        return torch.cat([fingerprints(model, batch) for batch in batches]).numpy()


def embed_files(list_file: Path, folder: Path) -> None:
    """Write `ID.npy` to `folder` for each WAV file in `list_file`, which has one path per line."""
    if not WEIGHTS.exists():
        sys.exit(f"There are no weights yet; train first: python {Path(__file__).resolve()} train MUSIC")
    # On a busy machine, threads that wait for each other can use six times as much CPU time as a single thread.
    torch.set_num_threads(1)
    model = network().eval()
    load_weights(model)
    folder.mkdir(exist_ok=True)
    for path in filter(None, list_file.read_text(encoding="utf-8").split("\n")):
        samples, _ = soundfile.read(path, dtype="float32")
        np.save(folder / f"{Path(path).stem}.npy", embed(model, samples))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    training = commands.add_parser(
        "train", help="train the network, continuing from the saved weights if there are any"
    )
    training.add_argument("music", type=Path, help="a folder of tracks that your benchmark does not use")
    training.add_argument("--steps", type=int, default=STEPS, help="the number of steps to add (default: %(default)s)")
    training.add_argument("--seed", type=int, default=0)
    embedding = commands.add_parser("embed", help="write the embeddings of each WAV file in a list to ID.npy")
    embedding.add_argument("list", type=Path, help="a text file with the path of one WAV file per line")
    embedding.add_argument("folder", type=Path, help="the folder to write the embeddings to")
    arguments = parser.parse_args()
    if arguments.command == "embed":
        embed_files(arguments.list, arguments.folder)
    elif arguments.steps < 1 or arguments.seed < 0:
        training.error("--steps must be 1 or more, and --seed 0 or more")
    else:
        train(arguments.music, arguments.steps, arguments.seed)
