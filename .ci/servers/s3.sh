# Sourced by .ci/run. Puts rclone on PATH, for the tests that need a real S3 server.
if ! command -v rclone > /dev/null; then
  micromamba create --yes --quiet --prefix "$servers/s3" --override-channels --channel conda-forge rclone
  export PATH="$PATH:$servers/s3/bin"
fi
