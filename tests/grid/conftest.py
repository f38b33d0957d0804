from release.conftest import release_folder, release_python  # noqa: F401
