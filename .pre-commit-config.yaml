# The checks of .ci/run, with the tools of the active environment. The slow ones run before a push.
default_install_hook_types: [pre-commit, pre-push]
repos:
  - repo: local
    hooks:
      - {id: ruff, name: ruff, entry: ruff check, language: system, types: [python]}
      - {id: format, name: format, entry: ruff format --check, language: system, types: [python]}
      - {id: mypy, name: mypy, entry: mypy, language: system, types: [python], pass_filenames: false}
      - id: pytest
        name: tests
        entry: pytest -n 2
        language: system
        pass_filenames: false
        always_run: true
        stages: [pre-push]
      - id: docs
        name: docs
        entry: sphinx-build -q -W --keep-going -b html docs docs/_build/html
        language: system
        pass_filenames: false
        always_run: true
        stages: [pre-push]
