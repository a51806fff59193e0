// A mock USRP, as a UHD plug-in, so that the real libuhd and gr-uhd can be run without a radio.
//
// It answers only to "type=mock_usrp", and opens no socket. README.md lists its other device arguments.
// There is no thread: each call works out what the device has done since the last one.

#include <uhd/device.hpp>
#include <uhd/types/ranges.hpp>
#include <uhd/types/sensors.hpp>
#include <uhd/usrp/mboard_eeprom.hpp>
#include <uhd/usrp/subdev_spec.hpp>
#include <uhd/utils/static.hpp>

#include "rx_streamer.hpp"
#include "tx_streamer.hpp"

namespace mock {

// An X310 has the daughterboards "A" and "B", with the front end "0" on each. The others have "A" alone, whose front
// ends are "A", "B" and so on.
class MockUsrp : public uhd::device {
public:
    explicit MockUsrp(const uhd::device_addr_t& args) : _radio(std::make_shared<Radio>(args)) {
        _type = USRP;
        _tree = uhd::property_tree::make();
        add<std::string>("/name", "Mock USRP");
        for (size_t board = 0; board < _radio->boards.size(); board++) {
            add_clocks(board);
            add_channels(board, "tx");
            add_channels(board, "rx");
        }
    }

    uhd::rx_streamer::sptr get_rx_stream(const uhd::stream_args_t& args) override {
        std::this_thread::sleep_for(std::chrono::duration<double>(_radio->arg("rx_setup_s", 0)));
        return std::make_shared<RxStreamer>(_radio, checked(args));
    }
    uhd::tx_streamer::sptr get_tx_stream(const uhd::stream_args_t& args) override {
        return std::make_shared<TxStreamer>(_radio, checked(args));
    }
    bool recv_async_msg(Event&, double) override { return false; }

private:
    static uhd::fs_path path_of(int board) { return uhd::fs_path("/mboards") / board; }

    template <typename T>
    void add(const uhd::fs_path& path, const T& value) { _tree->create<T>(path).set(value); }

    uhd::stream_args_t checked(uhd::stream_args_t args) const {
        if (args.cpu_format != "fc32") throw uhd::value_error("mock_usrp: it streams fc32 only");
        if (args.channels.empty()) args.channels = {0};
        return args;
    }
    uhd::property<std::string>& add_choice(const uhd::fs_path& path, const Strings& options) {
        add(path / "options", options);
        auto& value = _tree->create<std::string>(path / "value").set(options[0]);
        return value.add_coerced_subscriber([=](const std::string& chosen) {
            if (!std::count(options.begin(), options.end(), chosen))
                throw uhd::value_error("mock_usrp: " + chosen + " is not a choice for " + path);
        });
    }
    // Like UHD, it clips a value to its range, and says nothing.
    uhd::property<double>& add_setting(const uhd::fs_path& path, const uhd::meta_range_t& range, double value) {
        add(path / "range", range);
        return _tree->create<double>(path / "value").set_coercer([=](double x) { return range.clip(x, true); }).set(value);
    }
    void add_clocks(int index) {
        Radio* radio = _radio.get();
        Board* board = &radio->boards[index];
        const uhd::fs_path path = path_of(index);
        add<std::string>(path / "name", "mock");
        add(path / "eeprom", uhd::usrp::mboard_eeprom_t());
        add(path / "tick_rate", radio->clock_hz);
        add_choice(path / "clock_source", {"internal", "external"})
            .add_coerced_subscriber([=](const std::string& source) { board->clock_source = source; });
        add_choice(path / "time_source", {"internal", "external", "none"})
            .add_coerced_subscriber([=](const std::string& source) { board->time_source = source; });
        _tree->create<uhd::sensor_value_t>(path / "sensors/ref_locked").set_publisher([=] {
            const bool is_locked = board->clock_source == "internal" || radio->arg("no_10mhz", -1) != index;
            return uhd::sensor_value_t("Ref", is_locked, "locked", "unlocked");
        });
        _tree->create<uhd::time_spec_t>(path / "time/cmd")
            .set(uhd::time_spec_t(0.0))
            .add_coerced_subscriber([=](const uhd::time_spec_t& time) { board->command_time = time; });

        const auto set_time = [=](double at_s, const uhd::time_spec_t& time) {
            Lock lock(radio->mutex);
            board->zero_s = at_s * radio->speed - time.get_real_secs();
        };
        _tree->create<uhd::time_spec_t>(path / "time/now")
            .set_publisher([=] { return radio->time_now(index); })
            .add_coerced_subscriber([=](const uhd::time_spec_t& time) { set_time(wall_s(), time); });
        // UHD waits for a PPS edge by the wall clock, so the edges are not slowed. Each board's own are its own.
        const auto has_pps = [=] { return board->time_source == "internal" || radio->arg("no_pps", -1) != index; };
        const auto last_edge_s = [=] {
            const double offset_s = board->time_source == "external" ? 0 : 0.1 * index;
            return std::floor(wall_s() - offset_s) + offset_s;
        };
        _tree->create<uhd::time_spec_t>(path / "time/pps")
            .set_publisher([=] { return uhd::time_spec_t(has_pps() ? last_edge_s() * radio->speed - board->zero_s : -1); })
            .add_coerced_subscriber([=](const uhd::time_spec_t& time) {
                if (has_pps()) set_time(last_edge_s() + 1, time);
            });
    }
    void add_channels(int board, const std::string& side) {
        const uhd::fs_path path = path_of(board);
        const int count = _radio->channels / _radio->boards.size();
        const bool has_slots = _radio->model.phases == Phases::TIMED;
        uhd::usrp::subdev_spec_t all;
        for (int own = 0; own < count; own++) {
            const std::string letter(1, 'A' + own);
            const std::string slot = has_slots ? letter : "A";
            all.emplace_back(slot, has_slots ? "0" : letter);
            add_dsp(path / (side + "_dsps") / own);
            const uhd::fs_path front = path / "dboards" / slot / (side + "_frontends") / all.back().sd_name;
            add_front_end(front, side == "tx", board * count + own, board);
            if (has_slots || !own) add<int>(path / (side + "_codecs") / slot / "gains", 0);
        }
        add(path / (side + "_subdev_spec"), all);
    }
    // All channels share one rate, and the digital oscillators' frequencies have no effect.
    void add_dsp(const uhd::fs_path& dsp) {
        Radio* radio = _radio.get();
        add(dsp / "rate/range", uhd::meta_range_t(radio->clock_hz / 512, radio->clock_hz));
        _tree->create<double>(dsp / "rate/value").set_publisher([=] { return radio->rate_hz; }).add_coerced_subscriber(
            [=](double rate_hz) {
                Lock lock(radio->mutex);
                radio->rate_hz = radio->clock_hz / std::clamp(std::round(radio->clock_hz / rate_hz), 1.0, 512.0);
            });
        add_setting(dsp / "freq", {-radio->clock_hz / 2, radio->clock_hz / 2}, 0);
    }
    // All transmit channels get the gain that was set last.
    void add_front_end(const uhd::fs_path& front, bool is_tx, int channel, int board) {
        Radio* radio = _radio.get();
        const double most_db = is_tx ? radio->model.most_tx_gain_db : radio->model.most_rx_gain_db;
        add<std::string>(front / "name", is_tx ? "mock TX" : "mock RX");
        add(front / "sensors/lo_locked", uhd::sensor_value_t("LO", true, "locked", "unlocked"));
        add_choice(front / "antenna", is_tx ? Strings{"TX/RX"} : Strings{"RX2", "TX/RX"});
        add_setting(front / "bandwidth", {200e3, 100e6}, 56e6);
        add_setting(front / "freq", {50e6, 6e9}, 1e9).add_coerced_subscriber([=](double hz) {
            Lock lock(radio->mutex);
            radio->carrier_hz = hz;
            radio->tune(is_tx, channel, board);
        });
        add_setting(front / "gains/PGA", {0, most_db, 0.25}, 0).add_coerced_subscriber([=](double db) {
            (is_tx ? radio->tx_gain_db : radio->rx_gains_db[channel]) = db;
        });
        // A user's mock cannot know the base station's gain, so it takes the one that gives 0 dBm.
        if (radio->args.has_key("user_deg")) radio->tx_gain_db = 8 - radio->model.tx_dbm;
    }

    const std::shared_ptr<Radio> _radio;
};

uhd::device_addrs_t find_mock(const uhd::device_addr_t& hint) {
    return hint.get("type", "") == "mock_usrp" ? uhd::device_addrs_t{hint} : uhd::device_addrs_t{};
}

}  // namespace mock

UHD_STATIC_BLOCK(register_mock_usrp) {
    const auto make = [](const uhd::device_addr_t& args) { return std::make_shared<mock::MockUsrp>(args); };
    uhd::device::register_device(mock::find_mock, make, uhd::device::USRP);
}
