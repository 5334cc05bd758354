"""Results as files, and as tables and text."""

import os

# Many shared file systems have no locks, and an archive needs none: it is written under a name of
# its own and never changed. HDF5 reads this as it loads.
HEEDS_LOCKS = os.environ.get("HDF5_USE_FILE_LOCKING") not in ("FALSE", "0")
os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
