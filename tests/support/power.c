// Preloaded into a process, this records what a disk would hold after a power cut. See power.rs.
//
// The folder in POWER_IMAGES gets these files, named by inode:
//
//   N.link    a hard link to file N, so that no other file is given its number
//   N.data    the contents of file N at its last sync
//   N.names   a line "INODE NAME" for each file in folder N at its last sync
//
// Only syncs are intercepted, so it does not matter which calls wrote the data. A kill during a
// file's sync leaves some of the new blocks in its image, as a real disk may. It never damages a
// block that has not changed, and a folder's list is replaced atomically.

#define _GNU_SOURCE
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

// Keeps one sync from overwriting a later one's image, and guards the buffers.
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static char current[1 << 16], saved[1 << 16];

typedef struct {
    char text[PATH_MAX];
} Path;

// A wrong image would look like a fault of the server, so any failure here ends the process.
static void require(int condition, const char *what) {
    if (!condition) {
        fprintf(stderr, "power.c cannot %s: %s\n", what, strerror(errno));
        abort();
    }
}

static const char *images(void) {
    const char *folder = getenv("POWER_IMAGES");
    require(folder != NULL, "find POWER_IMAGES");
    return folder;
}

static Path image(ino_t inode, const char *kind) {
    Path path;
    snprintf(path.text, sizeof path.text, "%s/%ju.%s", images(), (uintmax_t)inode, kind);
    return path;
}

static Path path_of(int fd) {
    Path path;
    snprintf(path.text, sizeof path.text, "/proc/self/fd/%d", fd);
    return path;
}

static int are_syncs_ignored(void) {
    Path path;
    snprintf(path.text, sizeof path.text, "%s/ignore-syncs", images());
    return access(path.text, F_OK) == 0;
}

// Returns 0 if the file has been deleted.
static int keep_inode(int fd, ino_t inode) {
    Path from = path_of(fd), to = image(inode, "link");
    if (linkat(AT_FDCWD, from.text, AT_FDCWD, to.text, AT_SYMLINK_FOLLOW) == 0 || errno == EEXIST)
        return 1;
    require(errno == ENOENT, "link a file");
    return 0;
}

static void save_file(int fd, ino_t inode) {
    if (!keep_inode(fd, inode))
        return;
    // Closing a second descriptor drops the process's POSIX locks on the file, which SQLite needs.
    // So only a file that is not open for reading gets one.
    int is_readable = (fcntl(fd, F_GETFL) & O_ACCMODE) != O_WRONLY;
    int from = is_readable ? fd : open(path_of(fd).text, O_RDONLY | O_CLOEXEC);
    int to = open(image(inode, "data").text, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    require(from >= 0 && to >= 0, "open a file and its image");

    off_t offset = 0;
    for (ssize_t length; (length = pread(from, current, sizeof current, offset)); offset += length) {
        require(length > 0, "read a file");
        if (pread(to, saved, length, offset) != length || memcmp(current, saved, length) != 0)
            require(pwrite(to, current, length, offset) == length, "write an image");
    }
    require(ftruncate(to, offset) == 0, "truncate an image");

    close(to);
    if (!is_readable)
        close(from);
}

static void save_folder(int fd, ino_t inode) {
    Path draft = image(inode, "draft");
    DIR *folder = opendir(path_of(fd).text);
    FILE *names = fopen(draft.text, "we");
    require(folder && names, "open a folder and its list");

    for (struct dirent *entry; (entry = readdir(folder));) {
        // Closing an O_PATH descriptor drops no locks.
        int file = openat(fd, entry->d_name, O_PATH | O_NOFOLLOW | O_CLOEXEC);
        if (file < 0) {
            require(errno == ENOENT, "open a folder's entry");
            continue;
        }
        struct stat status;
        require(fstat(file, &status) == 0, "inspect a folder's entry");
        if (S_ISREG(status.st_mode) && keep_inode(file, status.st_ino))
            fprintf(names, "%ju %s\n", (uintmax_t)status.st_ino, entry->d_name);
        close(file);
    }

    closedir(folder);
    require(fclose(names) == 0, "write a list");
    require(rename(draft.text, image(inode, "names").text) == 0, "replace a list");
}

// The real sync is not called: the images stand for the disk.
int fsync(int fd) {
    struct stat status;
    if (fstat(fd, &status) != 0)
        return -1;
    if (are_syncs_ignored())
        return 0;
    pthread_mutex_lock(&lock);
    if (S_ISREG(status.st_mode))
        save_file(fd, status.st_ino);
    else if (S_ISDIR(status.st_mode))
        save_folder(fd, status.st_ino);
    pthread_mutex_unlock(&lock);
    return 0;
}

int fdatasync(int fd) {
    return fsync(fd);
}
