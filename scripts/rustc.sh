#!/bin/sh
# Cargo calls this in place of rustc for the project's crates. It compiles async tests without
# optimisation, which would take minutes and save nothing: they wait for the optimised libraries and
# replicas. A Cargo profile cannot tell a package's tests from its other targets.
case " $* " in
*" --test "*" --extern tokio="*) exec "$@" -C opt-level=0 -C debug-assertions=off ;;
*) exec "$@" ;;
esac
