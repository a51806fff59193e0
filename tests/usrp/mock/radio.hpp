// The device's clocks, its chains and its room.
#pragma once

#include <array>
#include <fstream>
#include <random>
#include <uhd/types/device_addr.hpp>
#include <uhd/types/time_spec.hpp>

#include "air.hpp"
#include "models.hpp"

namespace mock {

// One way from the transmit ports to the receive ports.
struct Path {
    double delay_s;
    double doppler_hz;
    std::vector<Sample> from_tx, to_rx;
};

// One motherboard. Boards agree on the time only once they have all taken it from one PPS edge.
struct Board {
    double zero_s;  // Where on the slowed clock its device time is 0.
    std::string clock_source = "internal", time_source = "internal";
    uhd::time_spec_t command_time{0.0};
};

// The device's state, which its streamers share. `mutex` guards it.
struct Radio {
    explicit Radio(const uhd::device_addr_t& given)
        : args(given), model(model_named(given.get("model", "b210"))), air(given.get("air", "")),
          channels(arg("channels", model.channels * arg("boards", 1))), speed(arg("speed", 0.2)),
          clock_hz(arg("master_clock_rate", model.clock_hz)), rate_hz(clock_hz / 16), noise(1 << 18),
          queues_free_s(MOST_CHANNELS), untimed(100 + arg("power_up", 0)) {
        if (channels < 1 || channels > MOST_CHANNELS) throw uhd::value_error("mock_usrp: channels must be 1 to 8");
        // Each board was switched on a little before the next.
        for (int board = 0; board < arg("boards", 1); board++) boards.push_back({wall_s() * speed + 0.0137 * board});
        std::mt19937 fixed(1), each_start(model.phases == Phases::RANDOM ? 2 + arg("power_up", 0) : 2);
        std::uniform_real_distribution<double> spread(-1, 1);
        for (auto* side : {&tx_chains, &rx_chains})
            for (int channel = 0; channel < channels; channel++)
                side->push_back(amplitude(spread(fixed)) * turn(spread(each_start)));
        built_tx_chains = tx_chains;
        built_rx_chains = rx_chains;
        for (int rx = 0; rx < channels; rx++) {
            leakage.push_back({1e-9, 0, {}, std::vector<Sample>(channels)});
            leakage.back().to_rx[rx] = amplitude(arg("leakage_db", -45));
            for (int tx = 0; tx < channels; tx++) leakage.back().from_tx.push_back(turn(spread(fixed)));
        }
        std::normal_distribution<float> normal(0, std::sqrt(0.5f));
        for (Sample& each : noise) each = {normal(random), normal(random)};
        if (args.has_key("log")) log.open(args["log"], std::ios::app);
    }

    double arg(const std::string& key, double otherwise) const { return args.cast<double>(key, otherwise); }
    Tick now() const { return Tick(wall_s() * speed * rate_hz); }
    double zero_s() const { return boards[0].zero_s; }
    bool are_boards_aligned() const {
        return std::all_of(boards.begin(), boards.end(), [&](const Board& each) { return each.zero_s == zero_s(); });
    }
    Tick tick_of(const uhd::time_spec_t& time) const { return time.to_ticks(rate_hz) + Tick(zero_s() * rate_hz); }
    uhd::time_spec_t time_of(Tick tick) const {
        return uhd::time_spec_t::from_ticks(tick - Tick(zero_s() * rate_hz), rate_hz);
    }
    // Device time counts the master clock, which is finer than the samples.
    uhd::time_spec_t time_now(int board = 0) const {
        return uhd::time_spec_t::from_ticks((wall_s() * speed - boards[board].zero_s) * clock_hz, clock_hz);
    }
    // A receiver's decimator starts on the master-clock tick of its command. So its samples are taken this far, in
    // samples, after the whole samples of device time; and their time stamps say so.
    double skew_of(const uhd::time_spec_t& start) const {
        const double decimation = std::round(clock_hz / rate_hz);
        return start.to_ticks(clock_hz) / decimation - start.to_ticks(rate_hz);
    }
    // What really happened, to hold against what a program reports.
    void note(const std::string& what, Tick at) { log << what << ' ' << time_of(at).get_real_secs() << std::endl; }

    // A channel's transmitter and receiver share one queue of commands, which keeps their order. A UBX holds it for
    // 400 microseconds after a tune, so a second tune for the same instant runs late, at no particular phase.
    void tune(bool is_tx, int channel, int board) {
        if (model.phases != Phases::TIMED) return;
        const double wanted_s = boards[board].command_time.get_real_secs() + boards[board].zero_s;
        const double free_s = std::max(queues_free_s[channel], wall_s() * speed);
        const bool is_on_time = boards[board].command_time != uhd::time_spec_t(0.0) && wanted_s > free_s;
        queues_free_s[channel] = (is_on_time ? wanted_s : free_s) + 400e-6;
        const bool repeats = is_on_time && are_boards_aligned();
        const Sample offset = repeats ? 1 : turn(std::uniform_real_distribution<double>()(untimed));
        (is_tx ? tx_chains : rx_chains)[channel] = (is_tx ? built_tx_chains : built_rx_chains)[channel] * offset;
        note(repeats ? "timed_tune" : "untimed_tune", now());
    }

    // Each element is half a wavelength further along, and so further from whatever lies at a positive angle.
    std::vector<Sample> steering(double angle_deg, Sample gain = 1) const {
        std::vector<Sample> weights;
        for (int n = 0; n < channels; n++) weights.push_back(gain * turn(-0.5 * n * std::sin(angle_deg * M_PI / 180)));
        return weights;
    }
    // The radar equation, with antennas of 6 dB.
    Path echo(double range_m, double velocity_mps, double angle_deg, double rcs_dbsm) const {
        const double wavelength_m = LIGHT_MPS / carrier_hz;
        const float gain = amplitude(12 + rcs_dbsm) * wavelength_m / std::pow(4 * M_PI, 1.5) / (range_m * range_m);
        return {2 * range_m / LIGHT_MPS, -2 * velocity_mps / wavelength_m, steering(angle_deg),
                steering(angle_deg, gain * turn(-2 * range_m / wavelength_m))};
    }
    std::vector<Path> paths(Tick at) const {
        if (args.has_key("user_deg")) {
            const double offset_hz = arg("offset_hz", 20e3), phase = offset_hz * (at / rate_hz);
            return {{0, offset_hz, steering(arg("user_deg", 0)), steering(0, amplitude(-57) * turn(phase))}};
        }
        if (args.has_key("cable_m"))
            return {{arg("cable_m", 0) / 0.66 / LIGHT_MPS, 0, steering(0), steering(0, amplitude(-36))}};
        std::vector<Path> room = leakage;
        room.push_back(echo(9, 0, -35, 15));
        if (args.has_key("reflector") && !access(args["reflector"].c_str(), F_OK)) {
            double angle_deg = 10;
            std::ifstream(args["reflector"]) >> angle_deg;
            room.push_back(echo(4, 0, angle_deg, 20));
        }
        if (args.has_key("target_m")) {
            const double velocity_mps = arg("target_mps", 1.2), walked_m = velocity_mps * (at - began) / rate_hz;
            room.push_back(echo(arg("target_m", 0) + walked_m, velocity_mps, arg("target_deg", 10), 0));
        }
        return room;
    }

    // The last `wired_users` receive channels have users' antennas on long cables. They hear the array, and no echo.
    std::vector<Path> with_wired_users(std::vector<Path> room) const {
        const int users = arg("wired_users", 0), first = channels - users;
        for (Path& path : room) std::fill(path.to_rx.begin() + first, path.to_rx.end(), 0);
        for (int user = 0; user < users; user++) {
            const double angle_deg = user % 2 ? 40 : -25;
            for (const auto [delay_s, off_deg, level_db] : {std::array{40e-9, 0.0, -60.0}, {65e-9, -30.0, -70.0}}) {
                room.push_back({delay_s, 0, steering(angle_deg + off_deg), std::vector<Sample>(channels)});
                room.back().to_rx[first + user] = amplitude(level_db);
            }
        }
        return room;
    }

    // The samples of these receive channels from `at` on. A fractional delay is a windowed sinc.
    void hear(const std::vector<size_t>& wanted, const std::vector<Sample*>& outputs, Tick at, Tick count, double skew) {
        const float tx_scale = amplitude(tx_gain_db + model.tx_dbm);
        const auto rx_scale = [&](size_t channel) { return amplitude(rx_gains_db.at(channel) - model.rx_dbm); };
        for (size_t index = 0; index < wanted.size(); index++) {
            const float noise_scale = rx_scale(wanted[index]) * amplitude(arg("noise_dbm", -97));
            const Sample* drawn = &noise[random() % (noise.size() - count)];
            for (Tick n = 0; n < count; n++) outputs[index][n] = noise_scale * drawn[n];
        }
        const double loop_delay = arg("loop_delay", 71.3) - skew;
        for (const Path& path : with_wired_users(paths(at))) {
            const double delay = loop_delay + path.delay_s * rate_hz, fraction = delay - std::floor(delay);
            const Tick first = at - Tick(delay) - HALF_TAPS;
            if (air.is_silent(first, first + count + 2 * HALF_TAPS)) continue;
            std::vector<Sample> sent(count + 2 * HALF_TAPS), arrived(count);
            for (int tx = 0; tx < channels; tx++) {
                const Sample weight = tx_scale * tx_chains[tx] * path.from_tx[tx];
                for (size_t n = 0; n < sent.size(); n++) sent[n] += weight * air.read(tx, first + n);
            }
            for (int tap = 0; tap < 2 * HALF_TAPS; tap++) {
                const double x = M_PI * (tap - HALF_TAPS + fraction) + 1e-12;
                const float weight = std::sin(x) / x * std::pow(std::cos(x / (2 * HALF_TAPS)), 2);
                for (Tick n = 0; n < count; n++) arrived[n] += weight * sent[n + tap];
            }
            std::complex<double> phase = 1, step = std::polar(1.0, 2 * M_PI * path.doppler_hz / rate_hz);
            for (Tick n = 0; n < count; n++, phase *= step) arrived[n] *= Sample(phase);
            for (size_t index = 0; index < wanted.size(); index++) {
                const size_t channel = wanted[index];
                const Sample weight = rx_scale(channel) * rx_chains.at(channel) * path.to_rx[channel];
                for (Tick n = 0; n < count; n++) outputs[index][n] += weight * arrived[n];
            }
        }
        for (Sample* output : outputs)
            for (float* part = reinterpret_cast<float*>(output); part < reinterpret_cast<float*>(output + count); part++)
                *part = std::rint(std::clamp(*part, -1.0f, 1.0f) * float(FULL_SCALE)) / float(FULL_SCALE);
    }

    const uhd::device_addr_t args;
    const Model model;
    Air air;
    const int channels;
    const double speed;
    double clock_hz, rate_hz, carrier_hz = 1e9, tx_gain_db = 0;
    std::array<double, MOST_CHANNELS> rx_gains_db{};
    Tick began = 0;  // The target sets out when the receiver starts.
    std::vector<Sample> tx_chains, rx_chains, built_tx_chains, built_rx_chains, noise;
    std::vector<Board> boards;
    std::vector<double> queues_free_s;  // When each channel's command queue is free, on the slowed clock.
    std::mt19937 untimed;
    std::vector<Path> leakage;
    std::mt19937 random{3};
    std::ofstream log;
    std::mutex mutex;
};

}  // namespace mock
