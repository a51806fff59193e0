# The usual out-of-tree install: package, GRC blocks, apps and examples under the prefix, and ctest.

execute_process(
    COMMAND ${Python_EXECUTABLE} ${CMAKE_CURRENT_LIST_DIR}/site_dir.py ${CMAKE_INSTALL_PREFIX}
    OUTPUT_VARIABLE site_dir OUTPUT_STRIP_TRAILING_WHITESPACE)
set(GR_PYTHON_DIR "" CACHE STRING "Where the package goes, relative to the prefix; empty picks what Python searches")
if(GR_PYTHON_DIR)
    set(site_dir ${GR_PYTHON_DIR})
endif()
set(SLPISAC_PACKAGE_DIR ${site_dir}/gr_slpisac)

install(DIRECTORY python/gr_slpisac DESTINATION ${site_dir}
    PATTERN __pycache__ EXCLUDE REGEX "/kernel/src$" EXCLUDE)
install(DIRECTORY grc/ DESTINATION share/gnuradio/grc/blocks)
install(DIRECTORY examples/ DESTINATION share/gr-slpisac/examples PATTERN __pycache__ EXCLUDE)
install(DIRECTORY apps/ DESTINATION share/gr-slpisac/apps FILES_MATCHING PATTERN "*.grc")
install(DIRECTORY docs/ DESTINATION share/doc/gr-slpisac)

# Each launcher names the Python that has GNU Radio, and finds the package under any prefix.
function(add_launcher name subcommand)
    configure_file(${PROJECT_SOURCE_DIR}/cmake/launcher.in bin/${name} @ONLY)
    install(PROGRAMS ${PROJECT_BINARY_DIR}/bin/${name} DESTINATION bin)
endfunction()
add_launcher(slpisac "")
add_launcher(slpisac-base-station base-station)
add_launcher(slpisac-user user)

enable_testing()
add_test(NAME pytest COMMAND ${Python_EXECUTABLE} ${CMAKE_CURRENT_LIST_DIR}/run_tests.py ${CMAKE_COMMAND} ${PROJECT_BINARY_DIR}
    WORKING_DIRECTORY ${PROJECT_SOURCE_DIR})
