// The transmitter, as the FPGA times it.
#pragma once

#include <deque>
#include <memory>
#include <uhd/stream.hpp>
#include <utility>

#include "radio.hpp"

namespace mock {

using Event = uhd::async_metadata_t;

// The FPGA's default policy is "next packet": each late packet is dropped and reported, with the time at which that
// was noticed, and the first packet that is still in time goes out. Within a burst, time stamps are not looked at.
class TxStreamer : public uhd::tx_streamer {
public:
    TxStreamer(std::shared_ptr<Radio> radio, const uhd::stream_args_t& args)
        : _radio(radio), _channels(args.channels), _drops_bursts(args.args.get("underflow_policy", "") == "next_burst") {}

    size_t get_num_channels() const override { return _channels.size(); }
    size_t get_max_num_samps() const override { return _radio->arg("spp", _radio->model.packet); }

    size_t send(const buffs_type& buffs, size_t count, const uhd::tx_metadata_t& meta, double timeout_s) override {
        Lock lock(_radio->mutex);
        if (!count && meta.start_of_burst) return 0;
        if (meta.start_of_burst) begin_burst();
        size_t sent = 0;
        do {
            const Tick length = std::min(count - sent, get_max_num_samps());
            if (!wait_for(lock, timeout_s / _radio->speed, [&] { return queued() + length <= _radio->model.fifo; })) break;
            const Tick stamp = meta.has_time_spec ? _radio->tick_of(meta.time_spec) + sent : NEVER;
            take_packet(buffs, sent, length, stamp, meta.end_of_burst && sent + length == count);
            sent += length;
        } while (sent < count);
        return sent;
    }

    bool recv_async_msg(Event& event, double timeout_s) override {
        Lock lock(_radio->mutex);
        const auto is_due = [&] {
            check_underflow(_radio->now());
            return !_events.empty() && _events.front().first <= _radio->now();
        };
        if (!wait_for(lock, timeout_s, is_due)) return false;
        event = _events.front().second;
        _events.pop_front();
        return true;
    }

private:
    void begin_burst() {
        _bursts++;
        _packets = 0;
        _is_noted = false;
    }
    bool is_every(const std::string& key) const {
        const Tick every = _radio->arg(key, 0);
        return every && _bursts % every == 0;
    }
    // When a packet reaches the device. The host may be made to hold up a burst's first packet, or its second.
    Tick arrival_of(Tick stamp) {
        const bool is_held = is_every(_packets ? "underflow_every" : "late_every") && _packets < 2;
        if (is_held && stamp != NEVER) _held_until = stamp + Tick(_radio->arg("late_samples", 5000));
        _packets++;
        return std::max(_radio->now(), _held_until);
    }
    Tick queued() {
        while (!_fifo.empty() && _fifo.front().first <= _radio->now()) _fifo.pop_front();
        Tick total = 0;
        for (const auto& [end, length] : _fifo) total += length;
        return total;
    }
    void check_underflow(Tick now) {
        if (!_is_playing || now <= _end) return;
        _is_playing = false, _is_dropping = _drops_bursts;
        report(Event::EVENT_CODE_UNDERFLOW, _end);
        _radio->note("underflow", _end);
    }
    void take_packet(const buffs_type& buffs, size_t offset, Tick length, Tick stamp, bool is_last) {
        const Tick arrival = arrival_of(stamp);
        Tick done = 0;
        check_underflow(arrival);
        // After a burst, the FPGA needs a few clock cycles to look at the next time stamp.
        Tick start = std::max(arrival, _end + !_is_playing);
        if (_is_dropping) done = length;
        else if (!_is_playing && stamp != NEVER) {
            const Tick piece = _radio->model.is_rfnoc ? std::ceil(get_max_num_samps() * _radio->rate_hz / _radio->clock_hz)
                                                      : length;
            for (; done < length && stamp + done < start; done += piece) {
                // The channels' packets follow each other over one link, so they are not noticed at the same time.
                report(Event::EVENT_CODE_TIME_ERROR, start, _radio->arg("event_skew", 1));
                // An RFNoC radio takes as long to drop a packet as to play it, so it does not catch up.
                start += _radio->model.is_rfnoc ? std::min(piece, length - done) : 1;
                if (!std::exchange(_is_noted, true)) _radio->note("late_burst", stamp);
                if ((_is_dropping = _drops_bursts)) done = length;
            }
            start = done < length ? stamp + done : start;
        }
        _end = start + std::max<Tick>(length - done, 0);
        for (size_t index = 0; index < _channels.size(); index++)
            for (Tick n = done; n < length; n++)
                _radio->air.write(_channels[index], start + n - done, static_cast<const Sample*>(buffs[index])[offset + n]);
        if (done < length) _fifo.emplace_back(_end, length), _is_playing = true;
        if (is_last && (done < length || !length)) report(Event::EVENT_CODE_BURST_ACK, _end);
        if (is_last) _is_playing = _is_dropping = false;
    }
    void report(Event::event_code_t code, Tick at, Tick skew = 0) {
        for (size_t index = 0; index < _channels.size(); index++) {
            if (_events.size() >= 1000 && !_radio->model.is_rfnoc) _events.pop_front();
            _events.push_back({at, Event{index, true, _radio->time_of(at + index * skew), code, {}}});
        }
    }

    const std::shared_ptr<Radio> _radio;
    const std::vector<size_t> _channels;
    const bool _drops_bursts;
    std::deque<std::pair<Tick, Tick>> _fifo;     // Each packet's end and length.
    std::deque<std::pair<Tick, Event>> _events;  // With the time at which each is due.
    Tick _end = 0, _bursts = 0, _packets = 0, _held_until = 0;
    bool _is_playing = false, _is_dropping = false, _is_noted = false;
};

}  // namespace mock
