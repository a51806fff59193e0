// The receiver, with its queue of stream commands and its transport.
#pragma once

#include <deque>
#include <memory>
#include <uhd/stream.hpp>

#include "radio.hpp"

namespace mock {

using Command = uhd::stream_cmd_t;

// Stream commands wait in a queue. A packet can be read once its last sample has been taken, so the one that a stop
// cuts short comes after the stop. What the transport holds at an overflow is delivered before the error.
class RxStreamer : public uhd::rx_streamer {
public:
    RxStreamer(std::shared_ptr<Radio> radio, const uhd::stream_args_t& args)
        : _radio(radio), _channels(args.channels), _packet(args.args.cast<double>("spp", radio->model.packet)),
          _buffer(transport_samples()) {
        _radio->note("transport samples=" + std::to_string(_buffer), _radio->now());
    }

    size_t get_num_channels() const override { return _channels.size(); }
    size_t get_max_num_samps() const override { return _packet; }

    void issue_stream_cmd(const Command& command) override {
        Lock lock(_radio->mutex);
        const Tick now = _radio->now();
        if (command.stream_mode == Command::STREAM_MODE_STOP_CONTINUOUS) {
            for (Run& run : _runs)
                if (run.is_continuous) {
                    const Tick packets = std::max<Tick>(now - run.start, 0) / _packet + 1;
                    run.end = std::min(run.end, run.start + packets * _packet), run.is_continuous = false;
                }
            return;
        }
        if (command.stream_now && _channels.size() > 1)
            throw uhd::runtime_error("mock_usrp: several channels cannot start at once without a time");
        if (_runs.size() >= QUEUED_COMMANDS) return _radio->note("lost_command", now);
        const Tick free_at = _runs.empty() ? now : std::max(now, _runs.back().end);
        const Tick start = command.stream_now ? free_at : _radio->tick_of(command.time_spec);
        const double skew = _radio->skew_of(command.stream_now ? _radio->time_now() : command.time_spec);
        const bool is_continuous = command.stream_mode == Command::STREAM_MODE_START_CONTINUOUS;
        if (is_continuous || !_radio->began) _radio->began = start;
        _radio->note("rx_start skew=" + std::to_string(skew), start);
        if (start < free_at) _runs.push_back({free_at, free_at, free_at, 0, false, Metadata::ERROR_CODE_LATE_COMMAND});
        else _runs.push_back({start, start, is_continuous ? NEVER : start + Tick(command.num_samps), skew, is_continuous});
    }

    size_t recv(const buffs_type& buffs, size_t count, uhd::rx_metadata_t& meta, double timeout_s, bool one) override {
        Lock lock(_radio->mutex);
        meta.reset();
        if (!_radio->are_boards_aligned()) {
            meta.error_code = Metadata::ERROR_CODE_ALIGNMENT;
            return 0;
        }
        size_t total = 0;
        do {
            if (!wait_for(lock, timeout_s / _radio->speed, [&] { return is_ready(); })) {
                if (!total) meta.error_code = Metadata::ERROR_CODE_TIMEOUT;
                break;
            }
            Run& run = _runs.front();
            if (run.next == run.end) {
                if (!total) fail(meta);
                break;
            }
            const Tick end = packet_end(run), length = std::min<Tick>(end - run.next, count - total);
            std::vector<Sample*> outputs;
            for (size_t index = 0; index < _channels.size(); index++)
                outputs.push_back(static_cast<Sample*>(buffs[index]) + total);
            _radio->hear(_channels, outputs, run.next, length, run.skew);
            if (!total) meta.has_time_spec = true, meta.time_spec = _radio->time_of(run.next) + run.skew / _radio->rate_hz;
            total += length, run.next += length;
            meta.more_fragments = run.next < end;
            meta.end_of_burst = run.next == run.end && !run.error;
            if (meta.end_of_burst) _runs.pop_front();
        } while (!one && !meta.end_of_burst && total < count);
        return total;
    }

private:
    // As on the older cores. RFNoC holds 32.
    static constexpr size_t QUEUED_COMMANDS = 8;
    using Metadata = uhd::rx_metadata_t;
    struct Run {
        Tick start, next, end;
        double skew;
        bool is_continuous;
        Metadata::error_code_t error = Metadata::ERROR_CODE_NONE;  // It follows the run's last sample.
    };

    // On USB the channels share UHD's 16 transfers. On Ethernet each has a socket, of 2.5 MB on 1 GbE.
    Tick transport_samples() const {
        if (_radio->model.is_rfnoc) return _radio->arg("recv_buff_size", 2.5e6) / 4;
        return _radio->arg("num_recv_frames", 16) * _packet / _channels.size();
    }
    Tick packet_end(const Run& run) const {
        return std::min(run.end, run.next + _packet - (run.next - run.start) % _packet);
    }
    bool is_ready() {
        if (_runs.empty()) return false;
        Run& run = _runs.front();
        const Tick now = _radio->now(), every = _radio->arg("overflow_every_s", 0) * _radio->rate_hz;
        if (!run.error && std::min(now, run.end) - run.next > _buffer)
            run.end = run.next + _buffer, run.error = Metadata::ERROR_CODE_OVERFLOW;
        else if (!run.error && run.is_continuous && every && run.next - run.start > every)
            run.end = run.next, run.error = Metadata::ERROR_CODE_OVERFLOW;
        return now - Tick(_radio->arg("latency_s", 2e-4) * _radio->rate_hz) >= packet_end(run);
    }
    void fail(Metadata& meta) {
        const Run run = _runs.front();
        _runs.pop_front();
        meta.error_code = run.error;
        _radio->note(run.error == Metadata::ERROR_CODE_OVERFLOW ? "overflow" : "late_command", run.end);
        if (!run.is_continuous) return;
        const uhd::time_spec_t time = _radio->time_now() + _radio->model.restart_s;
        const Tick again = _radio->tick_of(time);
        _runs.push_front({again, again, NEVER, _radio->skew_of(time), true});
        _radio->note("rx_restart skew=" + std::to_string(_radio->skew_of(time)), again);
    }

    const std::shared_ptr<Radio> _radio;
    const std::vector<size_t> _channels;
    const Tick _packet, _buffer;
    std::deque<Run> _runs;
};

}  // namespace mock
