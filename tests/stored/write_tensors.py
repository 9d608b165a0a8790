"""Write the files in `tensors/` with PyTorch, so that their tests do not need it."""

from pathlib import Path

import torch

folder = Path(__file__).with_name("tensors")
folder.mkdir(exist_ok=True)
numbers = torch.arange(192.0)
plain = torch.complex(numbers % 7 - 3, numbers % 11 - 5).reshape(12, 2, 8)
larger = torch.zeros(8, 2, 15, dtype=torch.complex128)
larger[..., 3:] = plain.permute(2, 1, 0)
contents = {
    "plain": plain,
    "view": larger[..., 3:].permute(2, 1, 0),
    "lazy": plain.conj().resolve_conj().conj(),
    "dict": {"snr": 10.0, "set": {"H": torch.nn.Parameter(plain), "speeds": torch.ones(12)}},
    "list": list(plain),
    "tuple": (plain, torch.arange(12)),
    "bfloat16": torch.view_as_real(plain).bfloat16(),
    "huge": plain[:1].expand(10**9, 2, 8),
}
for name, content in contents.items():
    torch.save(content, folder / f"{name}.pt", pickle_protocol=4 if name == "dict" else 2)
torch.save(plain, folder / "legacy.pt", _use_new_zipfile_serialization=False)
