"""`RandomDegrade`, and the degradations that it draws."""

import json
import pickle

import pytest
import torch
from torch.utils.data import DataLoader, Dataset
from torchvision import tv_tensors

from torch_ebsr import Degradation, EBSRSolver
from torch_ebsr.evaluation import psnr
from torch_ebsr.simulation.presets import PRESETS
from torch_ebsr.transforms import RandomDegrade


@pytest.mark.parametrize("preset", PRESETS)
def test_a_call_is_its_draw_applied_and_the_draw_survives_a_file(photo, preset, tmp_path):
    transform, batch = RandomDegrade(3, preset), torch.stack([photo, photo])
    torch.manual_seed(5)
    made = transform(batch)
    torch.manual_seed(5)
    drawn = transform.draw(batch)
    drawn.save(tmp_path / "drawn.json")
    loaded = Degradation.load(tmp_path / "drawn.json")
    assert loaded == drawn and loaded.apply(batch).equal(made) and made.shape == (2, 3, 24, 24)
    assert preset == "resized" or not made[0].equal(made[1])


def test_a_seed_repeats_the_stream_and_leaves_the_global_one_alone(photo):
    state = torch.get_rng_state()
    first, second = RandomDegrade(2, seed=1), pickle.loads(pickle.dumps(RandomDegrade(2, seed=1)))
    one, two = first(photo), first(photo)
    assert one.equal(second(photo)) and two.equal(second(photo)) and not one.equal(two)
    assert not one.equal(RandomDegrade(2, seed=2)(photo)) and torch.get_rng_state().equal(state)


class Copies(Dataset):
    def __init__(self, image, transform):
        self.image, self.transform = image, transform

    def __len__(self):
        return 4

    def __getitem__(self, index):
        return self.transform(self.image)


@pytest.mark.parametrize("seed", [None, 3])
def test_no_worker_or_epoch_repeats_another(photo, seed):
    def two_epochs():
        dataset, generator = Copies(photo, RandomDegrade(4, seed=seed)), torch.Generator().manual_seed(0)
        loader = DataLoader(dataset, num_workers=2, generator=generator)
        return torch.cat([*loader, *loader])

    made = two_epochs()
    assert len(made.unique(dim=0)) == 8 and made.equal(two_epochs())


def test_types_sizes_and_annotations_follow_as_under_degrade(photo, small):
    transform = RandomDegrade(4, "real-esrgan")
    assert transform(small).size == (8, 6) and RandomDegrade(2.5)(photo[:1]).shape == (1, 29, 29)
    boxes = tv_tensors.BoundingBoxes([[8, 4, 40, 20]], format="XYXY", canvas_size=(70, 71))
    image = tv_tensors.Image((255 * photo[:, :70, :71]).byte())
    image, mask, boxes = transform(image, tv_tensors.Mask(torch.ones(70, 71)), boxes)
    assert (type(image), image.dtype, image.shape) == (tv_tensors.Image, torch.uint8, (3, 17, 17))
    assert mask.shape == (17, 17) and boxes.tolist() == [[2, 1, 10, 5]]
    assert transform(photo[None][:0]).shape == (0, 3, 18, 18)
    wide = RandomDegrade(2, seed=0, data_range=(-1, 1))(2 * photo - 1)
    assert psnr((wide + 1) / 2, RandomDegrade(2, seed=0)(photo)) > 45


def test_the_frames_of_a_clip_share_a_history(photo):
    histories = RandomDegrade(2).draw(tv_tensors.Video(photo.expand(2, 3, -1, -1, -1))).histories
    assert len(histories) == 6 and len(set(histories[:3])) == len(set(histories[3:])) == 1 and len(set(histories)) == 2


def test_the_label_lets_the_solver_beat_one_that_is_told_nothing(astronaut):
    sharp, transform = astronaut[:, 40:136, 70:166], RandomDegrade(2, seed=0)
    solver, gains = EBSRSolver(2, color="all"), []
    for _ in range(6):
        drawn = transform.draw()
        made = drawn.apply(sharp)
        gains.append(psnr(solver(made, degradation=drawn), sharp) - psnr(solver(made), sharp))
    assert sum(gains) / 6 > 0.7


def test_replacing_a_part_drops_the_steps(photo):
    plain = RandomDegrade(2).draw().replaced(kernel="bicubic", noise_std=0, jpeg="off")
    assert plain.apply(photo).equal(Degradation.of(2).apply(photo))


def test_bad_arguments_and_damaged_steps_are_named(photo):
    with pytest.raises(ValueError, match="preset must be one of"):
        RandomDegrade(2, "phone")
    with pytest.raises(ValueError, match="one scale for both axes"):
        RandomDegrade((2, 3))
    with pytest.raises(TypeError, match="draw takes the image"):
        RandomDegrade(2).draw(4)
    record = json.loads(json.dumps(RandomDegrade(2).draw().to_dict()))
    record["histories"][0][0]["power"] = -1
    with pytest.raises(ValueError, match="damaged degradation file: Tone's power"):
        Degradation.from_dict(record)
