#!/usr/bin/env bash
# Installs gpufilt away from the checkout and runs the main job there.
# Usage: packaging.sh VENV_BIN PYTHON [wheel] [bare] [sdist] [git]; the default is all four.
#   wheel  a wheel built from the sdist. It also runs the property tests, and the file tests on the newest
#          releases of every dependency
#   bare   the sdist without a C++ compiler
set -euo pipefail
tools=$1 python=$2
shift 2
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

"$tools/python" -m build --no-isolation --skip-dependency-check --sdist --outdir . "$root" >/dev/null
"$python" -m venv venv
export PATH="$work/venv/bin:$PATH"

check() {  # The engine that NumPy arrays should get.
    rm -rf out
    python - "$1" <<'PYTHON'
import importlib.resources, sys, numpy as np, gpufilt as gf
from gpufilt._engines.cuda import source
assert gf.engine_for(np.zeros(1)) == sys.argv[1]
assert (importlib.resources.files(gf) / "py.typed").is_file()
assert all("__global__" in source._text(f"{family}.cu") for family in source.FAMILIES)
gf.io.write("in.png", np.pad(np.array([[255]], "u1"), 20, constant_values=9))
PYTHON
    gpufilt run in.png -o out/ -f median:3 -f gaussian:2 2>said.txt || { cat said.txt && false; }
    python -c "import gpufilt as gf; assert (gf.io.read('out/in.png').array == 9).all()"
}

for route in ${@:-wheel bare sdist git}; do
    echo "== $route, on $(python --version)"
    pip uninstall -q -y gpufilt 2>/dev/null
    case $route in
    wheel)
        pip wheel -q --no-deps --no-cache-dir ./*.tar.gz
        wheel=$(echo ./*.whl)
        pip install -q --no-compile "$wheel"
        check cpu
        cp -r "$root/tests" "$root/pyproject.toml" .
        "$tools/pip" --python venv/bin/python install -q --no-compile "$wheel[dask,heic,video]" --group test-files
        GPUFILT_TEST_ENGINES=cpu python -m pytest -q -n auto tests/test_properties.py tests/files
        ;;
    bare)
        CXX=/nonexistent pip install -q --no-compile --no-cache-dir ./*.tar.gz
        check portable
        test "$(grep -c 'slower, because no C++ compiler' said.txt)" = 1
        ;;
    sdist) pip install -q --no-compile --no-cache-dir ./*.tar.gz; check cpu ;;
    git) pip install -q --no-compile --no-cache-dir "git+file://$root"; check cpu ;;
    *) echo "unknown route $route" >&2 && exit 2 ;;
    esac
done
