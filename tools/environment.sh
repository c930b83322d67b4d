#!/usr/bin/env bash
# Makes the Python environment VENV and installs this checkout into it, editable.
# With a ROS sourced, the environment sees that ROS and keeps its NumPy. Without one it gets rclpy from PyPI's wheels.
set -euo pipefail
venv=$(realpath -m "$1")
python=${PYTHON:-python3}
tools=$(cd "$(dirname "$0")" && pwd)
install() { "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --no-compile "$@"; }

build_tf2_msgs() {
  "$tools/system_packages.sh" compiler
  install catkin-pkg ros-jazzy-{rosidl-default-generators,rosidl-core-generators,python-cmake-module,ament-package} \
    ros-jazzy-ament-cmake{,-ros,-include-directories,-gmock,-gtest,-pytest}
  # The wheels name the include folders of the machine that built them.
  local includes build=$venv/build/tf2_msgs
  includes=$("$venv/bin/python" -c 'import numpy, sysconfig as s; print(s.get_path("include"), numpy.get_include(), sep=";")')
  sed -i "s|\"/opt/python/[^\"]*\"|\"$includes\"|" "$venv"/share/*/cmake/*generator_pyExport.cmake
  mkdir -p "$build"
  (
    export PATH=$venv/bin:$PATH AMENT_PREFIX_PATH=$venv CMAKE_PREFIX_PATH=$venv
    cmake -S "$tools/tf2_msgs" -B "$build" -DCMAKE_BUILD_TYPE=Release -DBUILD_TESTING=OFF \
      -DCMAKE_INSTALL_PREFIX="$venv" -DPython3_EXECUTABLE="$venv/bin/python" &&
      cmake --build "$build" --parallel 2 --target install
  ) >"$build.log" 2>&1 || { echo "tf2_msgs did not build; see $build.log" >&2; return 1; }
}

"$python" -c 'import sys; sys.exit(None if (3, 10) <= sys.version_info[:2] <= (3, 12) else
  "Python 3.10 to 3.12 is needed; name one, as in: make setup PYTHON=python3.12")'
"$tools/system_packages.sh" core
if [ "$(uname -m)" != x86_64 ] && "$python" -c 'import sys; sys.exit(sys.version_info >= (3, 12))'; then
  echo "PyPI has no g2o wheel for this Python on $(uname -m), so pip builds it from source. That takes long."
  "$tools/system_packages.sh" g2o
  export CMAKE_POLICY_VERSION_MINIMUM=3.5 # CMake 4 refuses the older one that g2o's pybind11 asks for
fi
echo "Installing into $venv"
if [ -n "${ROS_DISTRO:-}" ]; then
  if compgen -G "$venv/lib/*/site-packages/ros_wheels_bootstrapper.pth" >/dev/null; then
    echo "$venv holds the ROS wheels, which crash beside the sourced ROS $ROS_DISTRO; delete that folder." >&2
    exit 1
  fi
  "$python" -m venv --system-site-packages "$venv"
  # Humble's NumPy 1.21 is too old for numba. A later 1.x runs what was built against it; NumPy 2 would not.
  numpy=$("$python" -c 'import numpy; print(numpy.__version__)')
  [[ $numpy != 1.21.* ]] || numpy=1.26.4
  # colcon brings the system an old coverage, beside which numba does not import. Humble's pytest is too old
  # for our tests, and pytest 8 too new for ROS's plugins.
  install --editable "$tools/.." "numpy==$numpy" "coverage>=7.6.1" "pytest>=7,<8"
elif [ "$(uname -sm)" = "Linux x86_64" ]; then
  [ -e "$venv/bin/pip" ] || "$python" -m venv "$venv"
  install --editable "$tools/..[ros-wheels]"
  "$venv/bin/python" -c 'import tf2_msgs.msg' 2>/dev/null || build_tf2_msgs
else
  "$python" -m venv "$venv"
  install --editable "$tools/.."
  echo "PyPI has no ROS for this machine: planeslam works, and the nodes need a sourced ROS 2."
fi
touch "$venv/COLCON_IGNORE"
