// How the models differ. The FIFOs and the levels are estimates.
#pragma once

#include <uhd/exception.hpp>

#include "common.hpp"

namespace mock {

// What a tune does to the channels' phases.
enum class Phases {
    SHARED,   // Nothing: they share their oscillators.
    TIMED,    // They repeat if the tune was timed and ran on time, and are random otherwise.
    RANDOM,   // They differ at each power-up.
};

struct Model {
    int channels;  // On each board.
    double clock_hz;
    double most_tx_gain_db, most_rx_gain_db;
    double tx_dbm, rx_dbm;  // Full scale at a port, at a gain of 0 dB.
    Tick packet, fifo;      // Samples in a packet, and in the transmit FIFO.
    double restart_s;       // How long after an overflow the receiver starts again.
    bool is_rfnoc;          // It is on Ethernet, and its interpolator makes several packets of one.
    Phases phases;
};

inline Model model_named(const std::string& name) {
    if (name == "b210") return {2, 30.72e6, 89.75, 76, -62, 16, 2040, 30000, 0.01, false, Phases::SHARED};
    if (name == "n310") return {4, 125e6, 65, 75, -41, 12, 1996, 65536, 0.05, true, Phases::RANDOM};
    if (name == "x310") return {2, 200e6, 31.5, 37.5, -9, -9, 1996, 131072, 0.05, true, Phases::TIMED};
    throw uhd::value_error("mock_usrp: there is no model " + name);
}

}  // namespace mock
