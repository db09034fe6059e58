cmake_minimum_required(VERSION 3.13)
project(consumer C)

find_package(rsync-posix 0.1 REQUIRED)

add_executable(shared main.c)
target_link_libraries(shared PRIVATE rsync-posix::rsync)

add_executable(static main.c)
target_link_libraries(static PRIVATE rsync-posix::static)
