"""The paper's figure of the state against SNR with 20 x 20 elements, in results/state.png."""

import sys

import sdr_jpve as jpve

if __name__ == "__main__":  # the study's worker processes import this file
    config, scene = jpve.preset("paper")
    larger = config.updated(ris={"elements": (20, 20)})
    trials = int(sys.argv[1]) if sys.argv[1:] else 1000
    for row in jpve.study("state", "results", config=larger, scene=scene, trials=trials):
        if (row["method"], row["quantity"]) == ("Stage II", "position_m") and row["rmse"]:
            print(f"{row['snr_db']:3} dB: {row['rmse']:.3f} m, bound {row['bound']:.3f} m")
